"""Runs' results as text: `metrics.json`, `summary.md`, model cards and the gate's report."""

from collections.abc import Iterator, Mapping
from itertools import product
from statistics import mean, stdev
from typing import TYPE_CHECKING, TypedDict, cast

from ictal.core.messages import counted
from ictal.core.settings import plugins_in
from ictal.report.base import LABELS, M, Renderer, with_interval
from ictal.report.classification import ClassificationRenderer
from ictal.report.detection import DetectionRenderer
from ictal.report.markdown import bullets, document, table, text
from ictal.scoring import bootstrap
from ictal.scoring.metrics import BUNDLE, threshold_of
from ictal.scoring.results import (
    OPTIMISTIC,
    PARENT_BASELINES,
    ClassificationMetrics,
    DetectionMetrics,
    Metrics,
    Number,
    RunResults,
    by_seed,
    caption,
    format_metric,
    marked,
)
from ictal.scoring.tasks import TASKS

if TYPE_CHECKING:  # The report stage does not depend on `experiments`, so it must not run its code.
    from ictal.experiments.registry.gate import Judgement
    from ictal.experiments.settings import Experiment

Results = Mapping[str, RunResults]
"""Each experiment's results, by its name."""

_RENDERERS: dict[type, object] = {
    DetectionMetrics: DetectionRenderer(),
    ClassificationMetrics: ClassificationRenderer(),
}
_CHANGES_SHOWN, _PATIENTS_SHOWN = 30, 10
_MAIN_METRICS = ("bundle_event_sensitivity", "bundle_false_alarms")
_SPLITS = {"cv": "Cross-validation", "test": "Test patients"}


def renderer_for(found: M) -> Renderer[M]:
    """Return the renderer for this type of metrics."""
    return cast(Renderer[M], _RENDERERS[type(found)])


class ExperimentMetrics(TypedDict):
    """One experiment's block in `metrics.json`."""

    cv: Mapping[str, Number | None]
    test: Mapping[str, Number | None]
    about: dict[str, str | None]


def metrics(results: Results) -> dict[str, ExperimentMetrics]:
    """Return the content of `metrics.json`, which has every metric."""
    return {
        name: {
            "cv": one.cv.metrics,
            "test": one.test.metrics if one.test else {},
            "about": {
                "cv": one.cv_caption,
                "test": caption(one.test) if one.test else one.no_test,
                "scorer": TASKS[one.task].scorer,
            },
        }
        for name, one in results.items()
    }


def main_metrics(results: Results) -> dict[str, object]:
    """Return the few metrics that `dvc metrics` and `dvc exp show` give a column each."""
    found: dict[str, object] = {}
    for name, one in results.items():
        primary = TASKS[one.task].primary_metric
        shown = {"cv": (primary, *_MAIN_METRICS), "test": (primary,)}
        found[name] = {
            split: {key: own.metrics[key] for key in shown[split] if key in own.metrics}
            for split, own in one.splits.items()
        }
    return found | {"about.cv": "; ".join(sorted({caption(one.cv) for one in results.values()}))}


def leaderboard(results: Results) -> str:
    """Write the main table of metrics for each task and split, in Markdown."""
    blocks = []
    for split, title, group in _sections(results):
        models = ranked(group, split)
        blocks.append(f"## {title}")
        if best := next(iter(models.values()), None):
            blocks += [renderer_for(best).about(best), renderer_for(best).overview(models)]
        blocks.append(notes(group, split))
    return document(*blocks)


def summary(results: Results) -> str:
    """Write `summary.md`: the leaderboard, then paired differences and detailed tables."""
    blocks = ["# Results", leaderboard(results).rstrip()]
    blocks += [block for name, one in results.items() for block in fine_tuning(name, one, "##")]
    for split, title, group in _sections(results):
        if models := ranked(group, split):
            best = next(iter(models.values()))
            blocks += [f"## {title} in detail", f"Data: {text(caption(best))}."]
            blocks += [*differences(models), *renderer_for(best).details(models)]
    return document(*blocks)


def fine_tuning(name: str, results: RunResults, heading: str) -> list[str]:
    """Compare a fine-tuned model with its parent, and with one that was trained from nothing."""
    if not results.baselines:
        return []
    cv, metric, parent = results.cv, TASKS[results.task].primary_metric, results.settings["parent"]
    models = {PARENT_BASELINES[key]: one for key, one in results.baselines.items()}
    rows = [
        [
            marked(label, one),
            with_interval(one, metric),
            "",
            *renderer_for(one).by_fold(one).values(),
        ]
        for label, one in (models | {"Fine-tuned": cv}).items()
    ]
    for row, other in zip(rows, models.values(), strict=False):
        row[2] = format_metric(*bootstrap.difference(cv, other, metric), "+")
    header = ["", LABELS[metric], "Fine-tuned, minus this", *renderer_for(cv).by_fold(cv)]
    about = (
        f"The parent is {parent['model']}, whose digest is {parent['digest']}. Data: "
        f"{results.cv_caption}. Brackets hold 95% intervals, and differences are paired."
    )
    if results.threshold:
        about += (
            " Events are scored by SzCORE. The parent as it is has its own threshold. For the "
            "others, each fold chose one without the patients that it scores."
        )
    leaks = bullets(remark for remark in cv.remarks if "eaky" in remark)
    return [
        f"{heading} {text(name)}: did fine-tuning help?",
        text(about),
        table(header, rows),
        leaks,
    ]


def evaluation_summary(models: Mapping[str, Metrics]) -> str:
    """Write the tables of one or two bundles on the same recordings, and their difference."""
    first = next(iter(models.values()))
    renderer, lines = renderer_for(first), [*_undefined(models), *_remarks(models)]
    paired = differences(dict(reversed([*models.items()])))
    return document(renderer.about(first), renderer.overview(models), bullets(lines), *paired)


def by_task(results: Results) -> dict[str, Results]:
    """Group the results that can be compared: by task, with leaky splits apart."""
    groups: dict[str, dict[str, RunResults]] = {}
    for name, one in results.items():
        groups.setdefault(one.task + ", leaky" * one.cv.leaky, {})[name] = one
    return {title: groups[title] for title in sorted(groups)}


def _sections(results: Results) -> Iterator[tuple[str, str, Results]]:
    """Yield each split of each task: the split's key, a title, and the task's results."""
    groups = by_task(results)
    for group, (split, title) in product(groups, _SPLITS.items()):
        yield split, f"{title} of {group}" if len(groups) > 1 else title, groups[group]


def ranked(results: Results, split: str) -> dict[str, Metrics]:
    """Return the metrics on `cv` or `test`, ordered by the cross-validated primary metric."""

    def primary(name: str) -> float:
        return results[name].cv.metrics[TASKS[results[name].task].primary_metric] or 0

    order = sorted(results, key=primary, reverse=True)
    return {name: found for name in order if (found := results[name].splits.get(split))}


def notes(results: Results, split: str) -> str:
    """List what is optimistic, missing or undefined in one task's metrics on `cv` or `test`."""
    models = ranked(results, split)
    lines = [f"{n} is {OPTIMISTIC}." for n in models if results[n].optimistic and split == "cv"]
    lines += [f"{n} has no test metrics. {results[n].no_test}" for n in results if n not in models]
    lines += _over_seeds(results) if split == "cv" else ()
    return bullets([*lines, *_undefined(models), *_remarks(models)])


def _undefined(models: Mapping[str, Metrics]) -> list[str]:
    labels: dict[str, dict[str, None]] = {}
    for found in models.values():
        for key, reason in found.notes.items():
            if key.startswith(BUNDLE):
                continue
            labels.setdefault(reason, {})[LABELS.get(key, "Intervals")] = None
    return [f"{', '.join(names)}: n/a, since {reason}." for reason, names in labels.items()]


def _remarks(models: Mapping[str, Metrics]) -> list[str]:
    """List each remark once. It names its experiments unless it is true of them all."""
    owners: dict[str, list[str]] = {}
    for name, found in models.items():
        for remark in found.remarks:
            owners.setdefault(remark, []).append(name)
    return [
        remark if len(names) == len(models) else f"{', '.join(names)}: {remark}"
        for remark, names in owners.items()
    ]


def differences(models: Mapping[str, Metrics]) -> list[str]:
    """Write a table of each model's metrics minus the first model's, with paired intervals."""
    (leader, best), *others = models.items()
    if not others:
        return []
    changes = [bootstrap.differences(found, best) for _, found in others]
    rows = [
        [_label(key, best), *(format_metric(*own[key], "+") for own in changes)]
        for key in LABELS
        if all(key in own for own in changes)
    ]
    how = (
        "Intervals are paired: each bootstrap sample takes the same patients for both models. If "
        "an interval includes 0, the difference may be noise."
    )
    return [f"### Difference from {text(leader)}", how, table(["", *dict(others)], rows)]


def _label(metric: str, found: Metrics) -> str:
    """Label a metric, with its threshold where cross-validation has two."""
    by_fold = BUNDLE + metric in found.metrics
    return LABELS[metric] + (f", at {threshold_of(metric)}" if by_fold else "")


def model_card(title: str, results: RunResults, experiment: "Experiment") -> str:
    """Write a registered model's card in Markdown: what it does, its metrics, input and limits."""
    name, cell = results.experiment, results.cell
    origin = f"cell {cell.name} of the study" if cell else "experiment"
    purpose = renderer_for(results.cv).purpose(results.cv, experiment.targets)
    about = (
        f"The {origin} {name}: the model {experiment.model.name} on the features "
        f"{experiment.features.name}. It {purpose}. Trained on {results.cv_caption}. The final "
        "weights were fitted on all of those patients, and on no test patient."
    )
    if (parent := experiment.parent) and not experiment.learns:
        about = (
            f"The weights of {parent.model}, unchanged: the model {experiment.model.name} on the "
            f"features {experiment.features.name}. It {purpose}. Scored on {results.cv_caption}."
        )
    if parent:
        about += f" Its parent is {parent.model}, whose digest is {parent.digest}."
    about += "".join(f" {line}" for line in _further_data(results, experiment))
    return document(
        f"# {title}",
        text(about),
        text(results.cv.operating_point or ""),
        leaderboard({name: results}).rstrip(),
        *fine_tuning(name, results, "##"),
        "## Input",
        bullets(_input(results, experiment)),
        "## Limits",
        bullets(_limits(results, experiment)),
    )


def _further_data(results: RunResults, experiment: "Experiment") -> Iterator[str]:
    if not experiment.learns and experiment.parent:
        return
    weights, free = experiment.sampler.weights, results.cv.background_corpora
    if learnt := [name for name in free if weights.get(name.partition(" (")[0], 1)]:
        yield f"It also learnt from the seizure-free corpora {', '.join(learnt)}."
    if unused := [name for name, weight in weights.items() if not weight]:
        yield f"The exception is {', '.join(unused)}, which had no weight and was only scored."
    if copies := experiment.copies:
        added = {"sleep": copies.sleep, "artefacts": copies.artefacts}
        added["seizures"] = copies.seizures * bool(learnt)
        if kinds := [kind for kind, chance in added.items() if chance]:
            yield f"Simulated {', '.join(kinds)} were added to its training signal only."


def _input(results: RunResults, experiment: "Experiment") -> Iterator[str]:
    features = experiment.features
    rate = f"Any rate from {features.SLOWEST_HZ:g} Hz" if features.SLOWEST_HZ else "Any rate"
    yield f"Channels: {experiment.montage.needs}."
    yield (
        f"{rate}, in microvolts. The signal is resampled to {features.sfreq:g} Hz, so a recording "
        "at a lower rate lacks frequencies that the model may rely on."
    )
    yield f"Each prediction uses {experiment.span_s:g} s of signal, before any smoothing."
    if threshold := results.threshold:
        yield f"The threshold is {threshold.value:.3f}: {threshold.reason}."
    if own := sorted({file for plugin in plugins_in(experiment) for file in plugin.sources}):
        yield f"It runs your own code, {', '.join(own)}, of which this version keeps a copy."


def _limits(results: RunResults, experiment: "Experiment") -> Iterator[str]:
    cv, test = results.cv, results.test
    yield "It is for research, and is not a medical device."
    if "simulated" in cv.data.corpus:
        yield "It was trained on simulated data. Metrics on those say nothing about real patients."
    if not test or _corpora(test) <= _corpora(cv):
        yield "When registered, it had not been tested on another corpus, where it may do worse."
    yield from renderer_for(cv).weaknesses(cv)
    if experiment.model.HOLDS_PATIENT_DATA:
        yield "Its bundle holds features of the training patients. Treat it as patient data."


def _corpora(found: Metrics) -> set[str]:
    return {name.partition(" (")[0] for name in found.data.corpus.split(" + ")}


def gate_markdown(ref: str, results: Results, judgement: "Judgement") -> str:
    """Write the gate's report for a pull request: its causes, each rule's outcome, and notes."""
    status = judgement.status.name.lower().replace("_", " ")
    blocks = [f"## ictal gate against {text(ref)}: {status}", bullets(judgement.causes)]
    rows = [
        [
            marked(name, results[name].cv),
            finding.metric,
            threshold_of(finding.metric) or "",
            format_metric(before),
            format_metric(now),
            format_metric(*finding.change, "+") if finding.change else "",
            finding.outcome,
        ]
        for name, finding, before, now in judgement.comparisons
    ]
    if rows:
        data = " and ".join(sorted({caption(one.cv) for one in results.values()}))
        has_events = any(TASKS[one.task].scorer == "szcore" for one in results.values())
        scorer = " Events are scored by SzCORE." * has_events
        blocks.append(text(f"Data: {data}.{scorer} Brackets hold paired 95% intervals."))
        header = ["Experiment", "Metric", "At", "Before", "Now", "Change", "Outcome"]
        blocks.append(table(header, rows))
    points = {name: one.cv.operating_point for name, one in results.items()}
    shipped = [f"{name}: {point}" for name, point in points.items() if point]
    blocks.append(bullets([*shipped, *judgement.notes, *_over_seeds(results)]))
    return document(*blocks, *_for_the_reviewer(judgement))


def _for_the_reviewer(judgement: "Judgement") -> Iterator[str]:
    if judgement.comparisons:
        yield "### What changed"
        rows = [["" if cell is None else str(cell) for cell in row] for row in judgement.changes]
        yield _first_rows(["Experiment", "Setting", "Before", "Now"], rows, _CHANGES_SHOWN) or (
            "No experiment's settings differ. Any change above comes from the code or the data."
        )
    if judgement.worse:
        yield "### Patients who got worse"
        worst = sorted(judgement.worse, key=lambda change: change.now - change.before)
        rows = [[*one[:3], format_metric(one.before), format_metric(one.now)] for one in worst]
        yield _first_rows(
            ["Experiment", "Patient", "Metric", "Before", "Now"], rows, _PATIENTS_SHOWN
        )
    yield "### What to run next"
    yield "\n".join(f"- {line}" for line in judgement.advice)


def _first_rows(header: list[str], rows: list[list[str]], most: int) -> str:
    rest = f"\n\nAnd {len(rows) - most} more." * (len(rows) > most)
    return table(header, rows[:most]) + rest if rows else ""


def _over_seeds(results: Results) -> Iterator[str]:
    for name, one in results.items():
        metric = TASKS[one.task].primary_metric
        if len(values := [seed.metrics[metric] or 0 for seed in by_seed(one.cv, metric)]) > 1:
            yield (
                f"{name}: over {len(values)} seeds, {metric} has a mean of {mean(values):.3f} and "
                f"a standard deviation of {stdev(values):.3f}. Comparisons use all the seeds. The "
                "bundle and its own metrics come from the first."
            )


def evaluation_line(found: Metrics, metric: str) -> str:
    """Sum up one evaluation of a bundle in a line of Markdown, for its card."""
    size = f"{counted(found.data.patients, 'patient')}, {counted(found.data.seizures, 'seizure')}"
    value = format_metric(found.metrics.get(metric), found.intervals.get(metric))
    scorer = found.operating_point and f"{found.operating_point} Events are scored by SzCORE."
    return text(f"{caption(found)}: {size}. {metric} {value}. {scorer or ''}".rstrip())
