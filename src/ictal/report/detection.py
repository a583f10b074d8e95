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
from ictal.scoring.metrics import COUNTS, Events
from ictal.scoring.reference import Reference
from ictal.scoring.results import (
    DetectionCounts,
    DetectionMetrics,
    Sensitivity,
    caption,
    format_metric,
)
from ictal.scoring.scorers import match_szcore

if TYPE_CHECKING:
    import pandas as pd

Detectors = Mapping[str, DetectionMetrics]


class DetectionRenderer(Renderer[DetectionMetrics]):
    """Shows metrics by second and by event, with curves, missed seizures and false alarms."""

    def about(self, found: DetectionMetrics) -> str:
        data = found.data
        return text(
            f"Data: {caption(found)}. {data.patients} patients, {data.seizures} seizures, "
            f"{data.duration_s / 3600:.1f} h. Metrics are pooled over patients, with 95% intervals "
            "in brackets. Events are scored by SzCORE, which merges close events and splits long "
            "ones."
        )

    def overview(self, models: Detectors) -> str:
        rows = [
            [label, *(with_interval(found, key) for found in models.values())]
            for key, label in LABELS.items()
            if all(key in found.metrics for found in models.values())
        ]
        for key in ("auroc", "event_f1"):
            means = (_patient_mean(found, key) for found in models.values())
            rows.append([f"{LABELS[key]}, patient mean", *means])
        return table(["", *models], rows)

    def details(self, models: Detectors) -> list[str]:
        return [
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
            lines.append(f"It found under half of the seizures of these types: {', '.join(weak)}.")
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

    def secondary_metrics(self, found: DetectionMetrics) -> list[str]:
        alarms = "false_alarms" if "fp_per_day" in found.notes else "fp_per_day"
        return ["event_sensitivity", alarms]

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
        notes = next(iter(models.values())).notes
        about = "Sensitivity against false alarms. A dot is the result at the folds' thresholds."
        if reason := notes.get("fp_per_day"):
            about += f" False alarms are a count and not a rate, since {reason}."
        yield self._plot(models, "false_alarms" if reason else "false_alarms_a_day", about)
        delays_s = {name: mistakes[name].delays_s for name in models}
        has_latency = any(delay is not None for own in delays_s.values() for delay in own)
        if has_latency:
            yield plots.latency(delays_s)
        yield self._plot(models, "roc", "ROC curve, by second.")
        yield self._plot(models, "precision_recall", "Precision against recall, by second.")
        if not has_latency:
            yield text(f"Latency is undefined, since {notes['latency_s']}.")
        yield Collapsible("By every scorer", [_by_scorer(models)])

    def failures(self, models: Detectors) -> Iterator[Block]:
        def tile(auroc: float | None) -> plots.Tile:
            return plots.Tile(auroc, "" if auroc is None else f"{auroc:.2f}")

        aurocs = {
            name: {patient: tile(counts.auroc) for patient, counts in found.patients.items()}
            for name, found in models.items()
        }
        yield plots.patients(aurocs, "AUROC", lowest=0.5)
        yield plots.seizure_types({name: found.by_type for name, found in models.items()})
        yield Collapsible("Every patient", [_by_patient(models)])
        yield Collapsible("Every seizure type", [_by_type(models)])
        yield "Each score below is the highest within its event. Each fold has its own threshold."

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

    def _plot(self, models: Detectors, name: str, about: str) -> Plot:
        curve = CURVES[name]
        lines = {model: self.points(found, curve) for model, found in models.items()}
        dots = {
            model: (found.metrics[curve.x], found.metrics[curve.y])
            for model, found in models.items()
            if curve.source == "events"
        }
        return plots.curves(curve, lines, dots, about)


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
