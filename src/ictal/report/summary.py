"""The experiments side by side: `metrics.json` for DVC, and a summary for people."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

from ictal.report.markdown import bullets, document, figure, table, text
from ictal.scoring.counts import COUNTS
from ictal.scoring.tallies import difference

Results = Mapping[str, Mapping[str, Any]]
"""Each experiment's results, by its name."""

LABELS = {
    "auroc": "AUROC",
    "average_precision": "Average precision",
    "second_sensitivity": "Sensitivity by second",
    "second_specificity": "Specificity by second",
    "event_sensitivity": "Event sensitivity",
    "event_precision": "Event precision",
    "event_f1": "Event F1",
    "fp_per_day": "False alarms a day",
    "hits": "Seizures found",
    "misses": "Seizures missed",
    "false_alarms": "False alarms",
    "latency_s": "Median latency (s)",
    "calibration_error": "Calibration error",
}
_SPLITS = {"cv": "Cross-validation", "test": "Test patients"}
OPTIMISTIC = "tuned on these folds, so optimistic"


def caption(part: Mapping[str, Any]) -> str:
    """Name the data and the split behind some figures."""
    return f"{part['data']['corpus']}, {part['split']}"


def cv_caption(results: Mapping[str, Any]) -> str:
    """Name what is behind an experiment's cross-validated figures, and say if they flatter it."""
    return caption(results["cv"]) + (f"; {OPTIMISTIC}" if results["optimistic"] else "")


def metrics(results: Results) -> dict[str, Any]:
    return {
        name: {
            **{split: one[split]["metrics"] if one[split] else {} for split in _SPLITS},
            "about": {
                "cv": cv_caption(one),
                "test": caption(one["test"]) if one["test"] else one["no_test"],
                "scorer": "szcore",
            },
        }
        for name, one in results.items()
    }


def leaderboard(everything: Results) -> str:
    """The headline figures of each split."""
    blocks = []
    for split, title, results in _sections(everything):
        parts = _parts(results, split)
        notes = [
            f"{n} is {OPTIMISTIC}." for n in parts if results[n]["optimistic"] and split == "cv"
        ]
        notes += [
            f"{n} has no test figure. {r['no_test']}" for n, r in results.items() if not r[split]
        ]
        blocks.append(f"## {title}")
        if parts:
            blocks += [about(next(iter(parts.values()))), _headline(parts)]
        blocks.append(bullets([*notes, *_lacking(parts)]))
    return document(*blocks)


def summary(everything: Results) -> str:
    """The leaderboard, then what lies behind it."""
    blocks = ["# Results", leaderboard(everything).rstrip()]
    for split, title, results in _sections(everything):
        if parts := _parts(results, split):
            data = text(caption(next(iter(parts.values()))))
            blocks += [f"## {title} in detail", f"Data: {data}.", *_paired(parts)]
            blocks += ["### By scorer", _by_scorer(parts), "### By seizure type", _by_type(parts)]
            blocks += ["### By patient", _by_patient(parts)]
    return document(*blocks)


def _sections(results: Results) -> Iterator[tuple[str, str, Results]]:
    """Each split of each task, with its title. Tasks have other labels, so they stand apart."""
    tasks = sorted({one["task"] for one in results.values()})
    for task, (split, title) in product(tasks, _SPLITS.items()):
        own = {name: one for name, one in results.items() if one["task"] == task}
        yield split, f"{title} of {task}" if len(tasks) > 1 else title, own


def _parts(results: Results, split: str) -> Results:
    """The experiments that have this split, best cross-validated AUROC first."""
    order = sorted(results, key=lambda name: -(results[name]["cv"]["metrics"]["auroc"] or 0))
    return {name: results[name][split] for name in order if results[name][split]}


def about(part: Mapping[str, Any]) -> str:
    data = part["data"]
    return text(
        f"Data: {caption(part)}. {data['patients']} patients, {data['seizures']} seizures, "
        f"{data['duration_s'] / 3600:.1f} h. Figures are pooled, and brackets hold 95% intervals "
        "over patients. Events are scored by SzCORE, which merges close ones and cuts long ones."
    )


def _headline(parts: Results) -> str:
    rows = [
        [label, *(figure(p["metrics"][key], p["intervals"].get(key)) for p in parts.values())]
        for key, label in LABELS.items()
    ]
    for key in ("auroc", "event_f1"):
        means = [
            (p["metrics"][f"{key}_patient_mean"], p["metrics"][f"{key}_patients"])
            for p in parts.values()
        ]
        cells = ["n/a" if mean is None else f"{figure(mean)} over {count}" for mean, count in means]
        rows.append([f"{LABELS[key]}, patient mean", *cells])
    return table(["", *parts], rows)


def _lacking(parts: Results) -> list[str]:
    labels: dict[str, dict[str, None]] = {}
    for part in parts.values():
        for key, reason in part["notes"].items():
            labels.setdefault(reason, {})[LABELS.get(key, "Intervals")] = None
    return [f"{', '.join(names)}: n/a, since {reason}." for reason, names in labels.items()]


def _paired(parts: Results) -> list[str]:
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


def _by_scorer(parts: Results) -> str:
    keys = (*COUNTS, "sensitivity", "precision", "f1", "fp_per_day", "neureka")
    rows = [
        [name, method, *(figure(found[key]) if key in found else "" for key in keys)]
        for name, part in parts.items()
        for method, found in part["scorers"].items()
    ]
    return table(["Experiment", "Scorer", *keys], rows)


def _by_type(parts: Results) -> str:
    first = next(iter(parts.values()))
    rows = [
        [
            f"all {group} onset" if block == "by_onset" else group,
            *("{hits} of {seizures}".format(**part[block][group]) for part in parts.values()),
        ]
        for block in ("by_onset", "by_type")
        for group in first[block]
    ]
    return table(["Seizures found", *parts], rows)


def _by_patient(parts: Results) -> str:
    def cell(row: Mapping[str, Any]) -> str:
        hits, misses, false_alarms = row["events"]
        return f"{figure(row['auroc'])}, {hits} of {hits + misses} found, {false_alarms} false"

    patients = next(iter(parts.values()))["patients"]
    rows = [[name, *(cell(part["patients"][name]) for part in parts.values())] for name in patients]
    return table(["AUROC and events", *parts], rows)
