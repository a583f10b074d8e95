"""How reports show a detector's metrics."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ictal.dataset.records import Record
from ictal.report.base import (
    CURVES,
    LABELS,
    ConfusionMatrices,
    Curve,
    Mistake,
    Mistakes,
    Point,
    Renderer,
    with_interval,
    worst_of,
)
from ictal.report.markdown import table, text
from ictal.report.pages import plots
from ictal.report.pages.layout import Block, Collapsible, Plot
from ictal.scoring.events import outcomes
from ictal.scoring.metrics import BUNDLE, COUNTS, Events, divide, threshold_of
from ictal.scoring.reference import Reference
from ictal.scoring.results import (
    CorpusAlarms,
    DetectionCounts,
    DetectionMetrics,
    Sensitivity,
    caption,
    format_false_alarms,
    format_metric,
)
from ictal.scoring.scorers import match_szcore

if TYPE_CHECKING:
    import pandas as pd

Detectors = Mapping[str, DetectionMetrics]

_AT_BUNDLE, _AT_FOLDS = "At the bundle's threshold", "At the folds' thresholds"
_AT_NONE = "Needs no threshold"
_ALSO_BY_THRESHOLD = (*COUNTS, "latency_s")
_WHICH_THRESHOLD = (
    "The bundle's threshold is the one that `ictal detect` uses. Unless it is fixed in the "
    "settings, it was chosen on these out-of-fold scores, so the table above is optimistic. Below, "
    "each fold has a threshold of its own, chosen without the patients that it scores."
)
_BACKGROUND_CURVE = Curve("events", "background_false_alarms", "event_sensitivity")


class DetectionRenderer(Renderer[DetectionMetrics]):
    """Shows metrics by second and by event, with curves, missed seizures and false alarms."""

    def about(self, found: DetectionMetrics) -> str:
        data, further = found.data, ""
        if (names := found.background_corpora) and data.seizures:
            further = f" Only false alarms are counted on {', '.join(names)}, with no seizures."
        return text(
            f"Data: {caption(found)}. {data.patients} patients, {data.seizures} seizures, "
            f"{data.duration_s / 3600:.1f} h.{further} Metrics are pooled over patients, with 95% "
            "intervals in brackets. Events are scored by SzCORE, which merges close events and "
            "splits long ones."
        )

    def overview(self, models: Detectors) -> str:
        first, blocks = next(iter(models.values())), []
        keys = [key for key in LABELS if all(key in own.metrics for own in models.values())]
        keys = [key for key in keys if not key.startswith((BUNDLE, "background_"))]
        by_threshold = [key for key in keys if threshold_of(key) or key in _ALSO_BY_THRESHOLD]
        if first.data.seizures:
            rows = _metric_rows(models, [key for key in keys if key not in by_threshold])
            blocks.append(table([_AT_NONE, *models], rows + _patient_means(models, "auroc")))
        thresholds = [["Threshold", *(format_metric(own.threshold) for own in models.values())]]
        if by_fold := all(found.bundle_patients for found in models.values()):
            both = [key for key in by_threshold if BUNDLE + key in first.metrics]
            rows = _metric_rows(models, both, shipped=True) + _by_corpus(models, shipped=True)
            blocks += [table([_AT_BUNDLE, *models], thresholds + rows), _WHICH_THRESHOLD]
        rows = thresholds if first.threshold is not None and not by_fold else []
        rows += _metric_rows(models, by_threshold) + _by_corpus(models)
        blocks.append(table([_at(first), *models], rows + _patient_means(models, "event_f1")))
        return "\n\n".join(blocks)

    def details(self, models: Detectors) -> list[str]:
        return [
            f"The events in the next three tables are {_at(next(iter(models.values()))).lower()}.",
            *("### By scorer", _by_scorer(models)),
            *("### By seizure type", _by_type(models)),
            *("### By patient", _by_patient(models)),
        ]

    def purpose(self, found: DetectionMetrics, targets: Sequence[str]) -> str:
        return f"detects {' or '.join(targets)} seizures" if targets else "detects seizures"

    def weaknesses(self, found: DetectionMetrics) -> list[str]:
        lines = []
        if aurocs := _patient_aurocs(found):
            lines.append(f"AUROC by patient ranges from {aurocs[0]:.2f} to {aurocs[-1]:.2f}.")
        weak = [
            f"{kind} ({hits_of(counts)})"
            for kind, counts in found.by_type.items()
            if 2 * counts.hits < counts.seizures
        ]
        if weak:
            lines.append(
                f"{_at(found)}, it found under half of the seizures of these types: "
                f"{', '.join(weak)}."
            )
        if found.background:
            lines.append(
                "Its false alarms were counted on the recordings named above. On another "
                "population, ward or amplifier, the rate may be far higher."
            )
        return lines

    def points(self, found: DetectionMetrics, curve: Curve) -> list[Point]:
        if curve.source == "patients":
            return list(enumerate(_patient_aurocs(found), start=1))
        columns = getattr(found.curves, curve.source)
        pairs = zip(columns.get(curve.x, ()), columns.get(curve.y, ()), strict=False)
        points = [pair for pair in pairs if None not in pair]
        if curve.y == "event_sensitivity" and curve.x != "threshold":
            # Alarms merge as the threshold falls, so their count turns back. Stop at its peak.
            peak = max(range(len(points)), key=lambda i: points[i][0], default=0)
            return points[peak:]
        return points

    def confusion(self, found: DetectionMetrics) -> ConfusionMatrices:
        return ConfusionMatrices(["seizure", "background"], {"by second": _by_second(found)})

    def mark(self, found: DetectionMetrics, curve: Curve) -> Point | None:
        if found.threshold is None or curve.source not in ("seconds", "events"):
            return None
        patients = found.bundle_patients or found.patients
        tp, fn, fp, tn = np.sum([one.seconds for one in patients.values()], axis=0)
        by_second = divide([fp, tp, tp], [fp + tn, tp + fn, tp + fp])
        values: dict[str, float | None] = {"threshold": found.threshold}
        values |= zip(("false_positive_rate", "sensitivity", "precision"), by_second, strict=True)
        x, y = (values.get(key, found.metrics.get(found.shipped(key))) for key in curve[1:])
        return None if x is None or y is None or np.isnan(x + y) else (x, y)

    def secondary_metrics(self, found: DetectionMetrics) -> dict[str, str]:
        sensitivity = found.shipped("event_sensitivity")
        shown = {LABELS[sensitivity]: with_interval(found, sensitivity)}
        if not found.by_corpus:
            return shown | {LABELS["false_alarms"]: with_interval(found, "false_alarms")}
        groups = {name: own for name, own in found.by_corpus.items() if not own.background}
        groups |= {"background corpora": found.background} if found.background else {}
        return shown | {
            f"False alarms in {name}, at that threshold": _false_alarms(own, shipped=True)
            for name, own in groups.items()
        }

    def by_fold(self, found: DetectionMetrics) -> dict[str, str]:
        hits, misses = (found.metrics[key] or 0 for key in ("hits", "misses"))
        groups = {name: own for name, own in found.by_corpus.items() if not own.background}
        groups |= {"background corpora": found.background} if found.background else {}
        return {LABELS["hits"]: f"{hits} of {hits + misses}"} | {
            f"False alarms in {name}": _false_alarms(own, shipped=False)
            for name, own in groups.items()
        }

    def mistakes(self, predictions: "pd.DataFrame", records: Mapping[str, Record]) -> Mistakes:
        reference = Reference([records[name] for name in predictions["recording"].unique()])
        alarms, scores = reference.events(predictions["event"].to_numpy()), predictions["score"]
        by_record = alarms.split(len(reference.records))
        starts = predictions["onset"].to_numpy()

        def listed(events: Events, description: str) -> Iterator[Mistake]:
            for (low, high), at in zip(events.spans.tolist(), events.owner, strict=True):
                first, last = reference.bounds[at : at + 2]
                rows = first + np.searchsorted(starts[first:last], [low - 1 + 1e-6, high])
                peak = float(scores.iloc[slice(*rows)].max())
                score = None if np.isnan(peak) else peak
                yield Mistake(reference.records[at], low, high, score, description, by_record[at])

        _, missed, false = match_szcore(reference.seizures, alarms, reference.ends_s)
        misses = sorted(listed(missed, "missed"), key=lambda one: one.onset_s - one.stop_s)
        false_alarms = sorted(listed(false, "false alarm"), key=lambda one: -(one.score or 0))
        return Mistakes(
            worst_of("Missed seizures", misses, "longest")
            | worst_of("False alarms", false_alarms, "with the highest scores"),
            [one.delay_s for one in outcomes(reference, alarms, "szcore") if one.onset_recorded],
        )

    def costs(self, models: Detectors, mistakes: Mapping[str, Mistakes]) -> Iterator[Block]:
        first = next(iter(models.values()))
        notes = first.notes
        if not first.data.seizures:
            curve = Curve("events", "threshold", "false_alarms")
            yield self._plot(models, curve, "False alarms against the threshold.")
            return
        if first.background:
            about = "Sensitivity against the false alarms in the background corpora."
            yield self._plot(models, _BACKGROUND_CURVE, about)
        about = f"Sensitivity against the false alarms in {first.data.corpus}."
        if reason := notes.get("fp_per_day"):
            about += f" They are a count and not a rate, since {reason}."
        yield self._plot(models, CURVES["false_alarms" if reason else "false_alarms_a_day"], about)
        delays_s = {name: mistakes[name].delays_s for name in models}
        has_latency = any(delay is not None for own in delays_s.values() for delay in own)
        if has_latency:
            yield plots.latency(delays_s)
        yield self._plot(models, CURVES["roc"], "ROC curve, by second.")
        yield self._plot(models, CURVES["precision_recall"], "Precision against recall, by second.")
        if not has_latency:
            yield text(f"Latency is undefined, since {notes['latency_s']}.")
        yield Collapsible(f"By every scorer, {_at(first).lower()}", [_by_scorer(models)])

    def failures(self, models: Detectors) -> Iterator[Block]:
        def tile(auroc: float | None) -> plots.Tile:
            return plots.Tile(auroc, "" if auroc is None else f"{auroc:.2f}")

        first = next(iter(models.values()))
        if not first.data.seizures:
            yield _by_patient(models)
            return
        aurocs = {
            name: {patient: tile(counts.auroc) for patient, counts in found.patients.items()}
            for name, found in models.items()
        }
        yield plots.patients(aurocs, "AUROC", lowest=0.5)
        yield plots.seizure_types({name: found.by_type for name, found in models.items()})
        yield Collapsible("Every patient", [_by_patient(models)])
        yield Collapsible("Every seizure type", [_by_type(models)])
        yield f"Events in this section are {_at(first).lower()}. A score is its event's highest."

    def study_task(self, found: DetectionMetrics, targets: Sequence[str]) -> str:
        if targets:
            return f"{' or '.join(targets)} seizures against everything else"
        return "any seizure against background"

    def study_remarks(self, cells: Sequence[DetectionMetrics]) -> list[str]:
        return [remark for found in cells for remark in found.remarks]

    def study_shows_confusion(self, found: DetectionMetrics) -> bool:
        return "second_accuracy" in found.metrics

    def baseline_note(self, found: DetectionMetrics, metric: str) -> str | None:
        if metric != "second_accuracy":
            return None
        by_class = _by_second(found).sum(axis=1)
        accuracy = by_class.max() / by_class.sum()
        return f"Always predicting the majority class gives an accuracy of {accuracy:.3f}."

    def _plot(self, models: Detectors, curve: Curve, about: str) -> Plot:
        lines = {model: self.points(found, curve) for model, found in models.items()}
        dots = {name: dot for name, found in models.items() if (dot := self.mark(found, curve))}
        about += " A dot marks the bundle's threshold." * bool(dots)
        return plots.curves(curve, lines, dots, about)


def _at(found: DetectionMetrics) -> str:
    """Name the threshold of the metrics that do not name one. Only `split` tells in old results."""
    return _AT_FOLDS if " folds " in found.split else _AT_BUNDLE


def _metric_rows(
    models: Detectors, metrics: Sequence[str], *, shipped: bool = False
) -> list[list[str]]:
    """Write a row for each metric. With no seizures, only those about false alarms have one."""
    first, rows = next(iter(models.values())), []
    for metric in metrics:
        key = first.shipped(metric) if shipped else metric
        by_corpus = metric == "false_alarms" or (metric == "fp_per_day" and key in first.notes)
        if (first.data.seizures or metric == "second_specificity") and not (
            by_corpus and first.by_corpus
        ):
            rows.append([LABELS[metric], *(with_interval(found, key) for found in models.values())])
    return rows


def _patient_means(models: Detectors, metric: str) -> list[list[str]]:
    means = (_patient_mean(found, metric) for found in models.values())
    return [[f"{LABELS[metric]}, patient mean", *means]] * bool(
        next(iter(models.values())).data.seizures
    )


def _by_corpus(models: Detectors, *, shipped: bool = False) -> list[list[str]]:
    """Write a row of false alarms for each corpus, and one for all of the background."""
    first = next(iter(models.values()))
    groups = {
        name: [own.by_corpus.get(name) for own in models.values()] for name in first.by_corpus
    }
    if sum(own.background for own in first.by_corpus.values()) > 1:
        groups["all background corpora"] = [own.background for own in models.values()]
    return [
        [f"False alarms in {name}", *(_false_alarms(own, shipped=shipped) for own in every)]
        for name, every in groups.items()
    ]


def _false_alarms(found: CorpusAlarms | None, *, shipped: bool) -> str:
    if found is None or (found.unscored_s and not found.duration_s):
        return "unscored"
    return format_false_alarms(found.shipped if shipped else found.false_alarms, found.duration_s)


def hits_of(counts: Sensitivity) -> str:
    """Write how many seizures were found, as in `3 of 4`."""
    return f"{counts.hits} of {counts.seizures}"


def _patient_mean(found: DetectionMetrics, metric: str) -> str:
    mean, patients = (found.metrics[f"{metric}_{key}"] for key in ("patient_mean", "patients"))
    return "n/a" if mean is None else f"{format_metric(mean)} over {patients}"


def _patient_aurocs(found: DetectionMetrics) -> list[float]:
    return sorted(one.auroc for one in found.patients.values() if one.auroc is not None)


def _by_second(found: DetectionMetrics) -> np.ndarray:
    return np.sum([one.seconds for one in found.patients.values()], axis=0).reshape(2, 2)


def _by_scorer(models: Detectors) -> str:
    keys = (*COUNTS, "sensitivity", "precision", "f1", "fp_per_day", "neureka")
    rows = [
        [name, scorer]
        + [format_metric(getattr(own, key)) if key in own.model_fields_set else "" for key in keys]
        for name, found in models.items()
        for scorer, own in found.scorers.items()
    ]
    return table(["Experiment", "Scorer", *keys], rows)


def _by_type(models: Detectors) -> str:
    first = next(iter(models.values()))
    rows = [
        [f"all {onset} onset", *(hits_of(found.by_onset[onset]) for found in models.values())]
        for onset in first.by_onset
    ]
    rows += [
        [kind, *(hits_of(found.by_type[kind]) for found in models.values())]
        for kind in first.by_type
    ]
    return table(["Seizures found", *models], rows)


def _by_patient(models: Detectors) -> str:
    def cell(counts: DetectionCounts) -> str:
        hits, misses, false = counts.events
        return f"{format_metric(counts.auroc)}, {hits} of {hits + misses} found, {false} false"

    patients = next(iter(models.values())).patients
    rows = [[one, *(cell(found.patients[one]) for found in models.values())] for one in patients]
    return table(["AUROC and events", *models], rows)
