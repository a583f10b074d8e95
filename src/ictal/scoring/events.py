"""What one scorer says of a set of alarms: pooled, by patient and by type, with intervals."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ictal.core.files import rounded
from ictal.scoring import bootstrap, scorers
from ictal.scoring.metrics import COUNTS, Events, calibration, divide, ratios
from ictal.scoring.postprocess import PostProcess
from ictal.scoring.reference import Reference
from ictal.scoring.scorers import SCORERS
from ictal.signals.timeline import merge, overlaps

_ONSETS = {"sz_foc": "focal", "sz_gen": "generalised"}
_LEAD_IN_S = 1


def patient_counts(reference: Reference, alarms: Events, method: str) -> np.ndarray:
    """Hits, misses, false alarms, and the seconds that a rate divides by: shape (patients, 4)."""
    exposure_s = reference.durations_s / SCORERS[method].false_alarm_weight
    return reference.by_patient(np.c_[reference.count_events(alarms, method), exposure_s])


def event_ratios(counts: np.ndarray) -> dict[str, np.ndarray]:
    """Work out the ratios from rows of `patient_counts`, or from sums of them."""
    return ratios(counts[..., :3], counts[..., 3])


def event_figures(reference: Reference, counts: np.ndarray) -> dict[str, Any]:
    """Return the pooled counts and ratios, their `intervals`, and the `patient_mean`."""
    patients, own = len(reference.patients), event_ratios(counts)
    # A patient whose seizures all pass in silence must pull each mean down, not leave it.
    own["precision"] = np.where(own["f1"] == 0, 0, own["precision"])
    covered = {name: int(np.isfinite(values).sum()) for name, values in own.items()}
    means = {name: float(divide(np.nansum(own[name]), covered[name])) for name in own}
    drawn = event_ratios(bootstrap.draws(patients) @ counts)
    return {
        **plain_figures(counts.sum(axis=0)),
        "intervals": {name: bootstrap.interval(drawn[name], patients) for name in drawn},
        "patient_mean": means | {"patients": covered},
    }


def paired_events(
    counts: np.ndarray, rival: np.ndarray, *, with_counts: bool = False
) -> dict[str, Any]:
    """Each ratio less a rival's, with an interval that draws the same patients for both."""
    weights = bootstrap.whole_and_draws(len(counts))
    own, other = event_ratios(weights @ counts), event_ratios(weights @ rival)
    changes = {name: own[name] - other[name] for name in own}
    if with_counts:
        changes |= dict(zip(COUNTS, (weights @ (counts - rival)).T, strict=False))
    return {
        name: {"value": values[0], "interval": bootstrap.interval(values[1:], len(counts))}
        for name, values in changes.items()
    }


def plain_figures(counts: np.ndarray) -> dict[str, float]:
    """Name one row of counts and its ratios."""
    whole = [int(count) if count % 1 == 0 else float(count) for count in counts[:3]]
    found = {name: float(value) for name, value in event_ratios(counts).items()}
    return dict(zip(COUNTS, whole, strict=True)) | found


class Outcome(NamedTuple):
    """What became of a seizure, just as it was labelled."""

    type: str
    delay_s: float | None
    """From its onset to the first alarm within the scorer's tolerance, if there is one."""
    onset_recorded: bool


def outcomes(reference: Reference, alarms: Events, method: str) -> list[Outcome]:
    scorer, found = SCORERS[method], []
    for record, spans in zip(reference.records, alarms.split(len(reference.records)), strict=True):
        starts, stops = record.timeline.segment_spans.T
        for onset_s, duration_s, code, _ in record.recorded_seizures:
            low, high = onset_s - scorer.before_s, round(onset_s + duration_s + scorer.after_s, 6)
            near = spans[(spans[:, 1] > low) & (spans[:, 0] < high)]
            delay_s = max(near[0, 0], low) - onset_s if len(near) else None
            recorded = np.any((starts + _LEAD_IN_S <= onset_s) & (onset_s < stops))
            found.append(Outcome(code, delay_s, bool(recorded)))
    return found


def seizure_figures(reference: Reference, alarms: Events, method: str) -> dict[str, Any]:
    """Return `latency`, `by_type` and `by_onset`."""
    seizures = outcomes(reference, alarms, method)
    by_type, by_onset = defaultdict(list), defaultdict(list)
    for code, delay_s, _ in seizures:
        by_type[code].append(delay_s is not None)
        by_onset[_ONSETS.get(code[:6], "unknown")].append(delay_s is not None)
    delays_s = [one.delay_s for one in seizures if one.onset_recorded and one.delay_s is not None]
    return {
        "latency": {
            "median_s": float(np.median(delays_s)) if delays_s else None,
            "seizures": len(delays_s),
            "onsets_recorded": sum(one.onset_recorded for one in seizures),
        },
        "by_type": _sensitivities(by_type),
        "by_onset": _sensitivities(by_onset),
    }


def why_not_latency(latency: dict[str, Any]) -> str | None:
    if not latency["onsets_recorded"]:
        return "no seizure's onset was recorded"
    return None if latency["seizures"] else "no seizure with a recorded onset was found"


def _sensitivities(groups: dict[str, list[bool]]) -> dict[str, Any]:
    return {
        name: {"seizures": len(found), "hits": sum(found), "sensitivity": sum(found) / len(found)}
        for name, found in sorted(groups.items())
    }


_THRESHOLDS = 1 / (1 + np.exp(-np.linspace(-9, 9, 73)))  # Networks put most scores near 0 or 1.


def event_curves(
    reference: Reference, scores: np.ndarray, chain: PostProcess, method: str
) -> dict[str, Any]:
    """Return columns by threshold. `by_onset` has the sensitivity for each kind of onset.

    Thresholds that flag most of the background are left out: an endless alarm would look perfect.
    """
    levels, alarms, calm = [], [], reference.labels == 0
    for level in _THRESHOLDS:
        flags = chain.at(level).flags(scores, reference.timeline)
        if 2 * flags[calm].sum() <= calm.sum() or level == _THRESHOLDS[-1]:
            levels.append(level)
            alarms.append(reference.events(flags))
    counts = np.array([patient_counts(reference, one, method).sum(axis=0) for one in alarms])
    onsets = [seizure_figures(reference, one, method)["by_onset"] for one in alarms]
    by_onset = {kind: [one[kind]["sensitivity"] for one in onsets] for kind in onsets[0]}
    columns = {"threshold": levels, "false_alarms": counts[:, 2], **event_ratios(counts)}
    return rounded(columns | {"by_onset": by_onset})


_LEVELS = 20


class Alarms(NamedTuple):
    """For each recording, its alarms' spans and confidences. One that is not given is NaN."""

    spans: list[np.ndarray]
    confidences: list[np.ndarray]

    def events(self, at_least: float = 0) -> Events:
        """Alarms that overlap or touch are one."""
        pairs = zip(self.spans, self.confidences, strict=True)
        return Events.of([merge(spans[~(sure < at_least)]) for spans, sure in pairs])


def score_alarms(
    reference: Reference, method: str, channels: int, alarms: Alarms, rival: Alarms | None = None
) -> dict[str, Any]:
    events = alarms.events()
    counts = patient_counts(reference, events, method)
    figures, seizures = event_figures(reference, counts), seizure_figures(reference, events, method)
    graded = _by_confidence(reference, method, alarms)
    notes = {
        "duration_s": "it is the stated recording duration, so any gaps count as recorded time",
        "fp_per_day": reference.why_not_daily_rate,
        "f1": reference.why_not_event_f1 if SCORERS[method].by_event else None,
        "latency": why_not_latency(seizures["latency"]),
        "intervals": bootstrap.why_not_intervals(len(reference.patients)),
        "curve": None if graded["curve"] else "the alarms do not have confidences that differ",
    }
    found = {
        "method": method,
        **figures,
        "recordings": len(reference.records),
        "duration_s": reference.durations_s.sum(),
        **seizures,
        **graded,
        "patients": dict(zip(reference.patients, map(plain_figures, counts), strict=True)),
        "notes": {name: note for name, note in notes.items() if note},
    }
    if method == "taes":
        found["neureka"] = scorers.neureka(figures["sensitivity"], figures["fp_per_day"], channels)
    if rival is not None:
        found["difference"] = paired_events(
            counts, patient_counts(reference, rival.events(), method)
        )
    return rounded(found, digits=15)


def _by_confidence(reference: Reference, method: str, alarms: Alarms) -> dict[str, Any]:
    """The `curve` as the least confidence rises, and how well confidences are calibrated."""
    confidences = np.concatenate(alarms.confidences)
    if np.isnan(confidences).any() or len(levels := np.unique(confidences)) < 2:
        return {"curve": None, "calibration": None}
    if len(levels) > _LEVELS:
        levels = np.unique(np.quantile(confidences, np.linspace(0, 1, _LEVELS), method="lower"))
    curve = [
        {"threshold": level}
        | plain_figures(patient_counts(reference, alarms.events(level), method).sum(axis=0))
        for level in levels
    ]
    reach = np.array([-SCORERS[method].before_s, SCORERS[method].after_s])
    pairs = zip(alarms.spans, reference.seizures.split(len(alarms.spans)), strict=True)
    true = np.concatenate([overlaps(spans, merge(seizures + reach)) for spans, seizures in pairs])
    return {"curve": curve, "calibration": calibration(true, confidences)}
