"""The experiments side by side: `metrics.json` for DVC, and a summary for people."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

from ictal.report import classification, detection
from ictal.report.markdown import (
    LABELS,
    OPTIMISTIC,
    Results,
    bullets,
    caption,
    cv_caption,
    document,
    figure,
    table,
    text,
)
from ictal.scoring.bootstrap import difference
from ictal.scoring.tasks import TASKS
from ictal.training.settings import TrainingSettings

_SPLITS = {"cv": "Cross-validation", "test": "Test patients"}


def tables_for(part: Mapping[str, Any]) -> Any:
    """The module whose `about`, `headline` and `details` suit these figures."""
    return classification if "classes" in part else detection


def metrics(results: Results) -> dict[str, Any]:
    return {
        name: {
            **{split: one[split]["metrics"] if one[split] else {} for split in _SPLITS},
            "about": {
                "cv": cv_caption(one),
                "test": caption(one["test"]) if one["test"] else one["no_test"],
                "scorer": TASKS[one["task"]].scorer,
            },
        }
        for name, one in results.items()
    }


def leaderboard(everything: Results) -> str:
    """The headline figures of each split."""
    blocks = []
    for split, title, results in _sections(everything):
        parts = ranked(results, split)
        blocks.append(f"## {title}")
        if first := next(iter(parts.values()), None):
            blocks += [tables_for(first).about(first), tables_for(first).headline(parts)]
        blocks.append(notes(results, split))
    return document(*blocks)


def notes(results: Results, split: str) -> str:
    """What a reader of one task's figures has to know."""
    parts = ranked(results, split)
    lines = [f"{n} is {OPTIMISTIC}." for n in parts if results[n]["optimistic"] and split == "cv"]
    lines += [f"{n} has no test figure. {r['no_test']}" for n, r in results.items() if not r[split]]
    return bullets([*lines, *_lacking(parts), *_remarks(parts)])


def summary(everything: Results) -> str:
    """The leaderboard, then what lies behind it."""
    blocks = ["# Results", leaderboard(everything).rstrip()]
    for split, title, results in _sections(everything):
        if parts := ranked(results, split):
            first = next(iter(parts.values()))
            blocks += [f"## {title} in detail", f"Data: {text(caption(first))}.", *paired(parts)]
            blocks += tables_for(first).details(parts)
    return document(*blocks)


def by_task(results: Results) -> dict[str, Results]:
    """Tasks have other labels, so they stand apart. So do leaky figures."""
    groups: dict[str, dict[str, Any]] = {}
    for name, one in results.items():
        groups.setdefault(one["task"] + ", leaky" * one["cv"].get("leaky", False), {})[name] = one
    return {title: groups[title] for title in sorted(groups)}


def _sections(results: Results) -> Iterator[tuple[str, str, Results]]:
    """Each split of each task, with its title."""
    groups = by_task(results)
    for group, (split, title) in product(groups, _SPLITS.items()):
        yield split, f"{title} of {group}" if len(groups) > 1 else title, groups[group]


def ranked(results: Results, split: str) -> Results:
    """The experiments that have this split, best cross-validated headline first."""

    def merit(name: str) -> float:
        return results[name]["cv"]["metrics"][TASKS[results[name]["task"]].headline] or 0

    order = sorted(results, key=merit, reverse=True)
    return {name: results[name][split] for name in order if results[name][split]}


def _remarks(parts: Results) -> list[str]:
    """A remark names its experiments unless it is true of all."""
    owners: dict[str, list[str]] = {}
    for name, part in parts.items():
        for remark in part.get("remarks", ()):
            owners.setdefault(remark, []).append(name)
    return [
        remark if len(names) == len(parts) else f"{', '.join(names)}: {remark}"
        for remark, names in owners.items()
    ]


def _lacking(parts: Results) -> list[str]:
    labels: dict[str, dict[str, None]] = {}
    for part in parts.values():
        for key, reason in part["notes"].items():
            labels.setdefault(reason, {})[LABELS.get(key, "Intervals")] = None
    return [f"{', '.join(names)}: n/a, since {reason}." for reason, names in labels.items()]


def paired(parts: Results) -> list[str]:
    (leader, best), *others = parts.items()
    if not others:
        return []
    rows = [
        [LABELS[key], *(figure(*difference(part, best, key), "+") for _, part in others)]
        for key in best["intervals"]
        if all(part["metrics"][key] is not None for _, part in others)
    ]
    how = "Each draw takes the same patients for both. An interval that holds 0 may be noise."
    return [f"### Difference from {text(leader)}", how, table(["", *dict(others)], rows)]


def model_card(title: str, results: Mapping[str, Any], recipe: TrainingSettings) -> str:
    name, targets = results["experiment"], " or ".join(recipe.targets)
    job = f"finds {targets} seizures" if targets else "finds seizures"
    if recipe.classes:
        job = f"gives a seizure one of the classes {', '.join(results['cv']['classes']['names'])}"
    origin = f"cell {results['cell']['name']} of the study" if "cell" in results else "experiment"
    about = (
        f"The {origin} {name}: the model {recipe.model.name} on the features "
        f"{recipe.features.name}. It {job}. Trained on {cv_caption(results)}. The final weights "
        "were fitted on all of those patients, and on no test patient."
    )
    return document(
        f"# {title}",
        text(about),
        leaderboard({name: results}).rstrip(),
        "## Input",
        bullets(_needs(results, recipe)),
        "## Limits",
        bullets(_limits(results, recipe)),
    )


def _needs(results: Mapping[str, Any], recipe: TrainingSettings) -> list[str]:
    montage, features = recipe.montage, recipe.features
    rate = f"Any rate from {features.SLOWEST_HZ:g} Hz" if features.SLOWEST_HZ else "Any rate"
    lines = [
        f"Channels: {montage.needs}.",
        f"{rate}, in microvolts. It is resampled to {features.sfreq:g} Hz, so a slower recording "
        "lacks frequencies that the model may rely on.",
        f"Each answer sees {recipe.span_s:g} s of signal, before any smoothing.",
    ]
    if threshold := results["threshold"]:
        lines.append(f"The threshold is {threshold['value']:.3f}: {threshold['reason']}.")
    if plugin := recipe.model.PLUGIN:
        lines.append(f"It runs your own code, {plugin.file}, of which this version keeps a copy.")
    return lines


def _limits(results: Mapping[str, Any], recipe: TrainingSettings) -> list[str]:
    cv, test = results["cv"], results["test"]
    lines = ["It is for research, and is not a medical device."]
    if "simulated" in cv["data"]["corpus"]:
        lines.append("It learnt from simulated data, whose figures say nothing of real patients.")
    if not test or _corpora(test) <= _corpora(cv):
        lines.append(
            "When registered, it had not been tested on another corpus. Expect less there."
        )
    aurocs = [row["auroc"] for row in cv["patients"].values() if row.get("auroc") is not None]
    if aurocs:
        lines.append(f"AUROC by patient runs from {min(aurocs):.2f} to {max(aurocs):.2f}.")
    kinds = cv.get("by_type", {}).items()
    weak = [
        f"{k} ({v['hits']} of {v['seizures']})" for k, v in kinds if 2 * v["hits"] < v["seizures"]
    ]
    if weak:
        lines.append(f"It found under half of the seizures of these types: {', '.join(weak)}.")
    if recipe.model.HOLDS_PATIENT_DATA:
        lines.append("Its bundle holds features of the training patients. Share it as such.")
    return lines


def _corpora(part: Mapping[str, Any]) -> set[str]:
    return {name.partition(" (")[0] for name in part["data"]["corpus"].split(" + ")}
