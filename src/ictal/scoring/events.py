"""What one scorer says of a set of alarms: pooled, by patient and by type, with intervals."""

from collections import defaultdict
from typing import NamedTuple, Self

import numpy as np

from ictal.core.files import rounded
from ictal.scoring import bootstrap
from ictal.scoring.bootstrap import Difference, Drawn
from ictal.scoring.metrics import COUNTS, Calibration, Events, calibration, divide, ratios
from ictal.scoring.postprocess import PostProcess
from ictal.scoring.reference import Reference
from ictal.scoring.results import Columns, EventMetrics, Latency, Sensitivity
from ictal.scoring.scorers import SCORERS
from ictal.signals.timeline import merge, overlaps

_ONSETS = {"sz_foc": "focal", "sz_gen": "generalised"}
_LEAD_IN_S = 1
_THRESHOLDS = 1 / (1 + np.exp(-np.linspace(-9, 9, 73)))  # Networks put most scores near 0 or 1.
_SHARES = np.linspace(0, 1, 201)
_CONFIDENCE_LEVELS = 20


def patient_counts(reference: Reference, alarms: Events, method: str) -> np.ndarray:
    """Return hits, misses, false alarms and the seconds that a rate divides by: (patients, 4)."""
    exposure_s = reference.durations_s / SCORERS[method].false_alarm_weight
    return reference.by_patient(np.c_[reference.count_events(alarms, method), exposure_s])


def event_ratios(counts: np.ndarray) -> dict[str, np.ndarray]:
    """Compute the ratios from rows of `patient_counts`, or from sums of them."""
    return ratios(counts[..., :3], counts[..., 3])


def counts_and_ratios(counts: np.ndarray) -> dict[str, float]:
    """Name the values in one row of `patient_counts`, and the ratios that follow from them."""
    whole = [int(count) if count % 1 == 0 else float(count) for count in counts[:3]]
    found = {name: float(value) for name, value in event_ratios(counts).items()}
    return dict(zip(COUNTS, whole, strict=True)) | found


def event_metrics(counts: np.ndarray) -> EventMetrics:
    """Pool `patient_counts`. A ratio that is undefined is NaN until the result is rounded."""
    patients, own = len(counts), event_ratios(counts)
    # With no alarm at all, precision is undefined. It counts as 0 if seizures were missed.
    own["precision"] = np.where(own["f1"] == 0, 0, own["precision"])
    covered = {name: int(np.isfinite(values).sum()) for name, values in own.items()}
    means = {name: float(divide(np.nansum(own[name]), covered[name])) for name in own}
    drawn = event_ratios(bootstrap.draws(patients) @ counts)
    return EventMetrics.model_validate(
        {
            **counts_and_ratios(counts.sum(axis=0)),
            "intervals": {name: bootstrap.interval(drawn[name], patients) for name in drawn},
            "patient_mean": means | {"patients": covered},
        }
    )


def event_differences(
    counts: np.ndarray, other: np.ndarray, *, with_counts: bool = False
) -> dict[str, Difference]:
    """Subtract another detector's ratios, given both's `patient_counts` on the same patients."""
    weights = bootstrap.whole_and_draws(len(counts))
    ours, theirs = event_ratios(weights @ counts), event_ratios(weights @ other)
    changes = {name: ours[name] - theirs[name] for name in ours}
    if with_counts:
        changes |= dict(zip(COUNTS, (weights @ (counts - other)).T, strict=False))
    return {
        name: Difference(values[0], bootstrap.interval(values[1:], len(counts)))
        for name, values in changes.items()
    }


class Outcome(NamedTuple):
    """What became of one seizure, as it was labelled: no scorer has merged or cut it."""

    type: str
    delay_s: float | None
    """From its onset to the first alarm within the scorer's tolerance, if there is one."""
    onset_recorded: bool


def outcomes(reference: Reference, alarms: Events, method: str) -> list[Outcome]:
    """Match each recorded seizure with the alarms near it."""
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


class SeizureMetrics(NamedTuple):
    """Latency, and the sensitivity for each seizure type and each kind of onset."""

    latency: Latency
    by_type: dict[str, Sensitivity]
    by_onset: dict[str, Sensitivity]


def seizure_metrics(reference: Reference, alarms: Events, method: str) -> SeizureMetrics:
    seizures = outcomes(reference, alarms, method)
    by_type, by_onset = defaultdict(list), defaultdict(list)
    for code, delay_s, _ in seizures:
        by_type[code].append(delay_s is not None)
        by_onset[_ONSETS.get(code[:6], "unknown")].append(delay_s is not None)
    delays_s = [one.delay_s for one in seizures if one.onset_recorded and one.delay_s is not None]
    latency = Latency(
        median_s=float(np.median(delays_s)) if delays_s else None,
        seizures=len(delays_s),
        onsets_recorded=sum(one.onset_recorded for one in seizures),
    )
    return SeizureMetrics(latency, _sensitivities(by_type), _sensitivities(by_onset))


def why_not_latency(latency: Latency) -> str | None:
    if not latency.onsets_recorded:
        return "no seizure's onset was recorded"
    return None if latency.seizures else "no seizure with a recorded onset was found"


def _sensitivities(groups: dict[str, list[bool]]) -> dict[str, Sensitivity]:
    return {
        name: Sensitivity(seizures=len(hit), hits=sum(hit), sensitivity=sum(hit) / len(hit))
        for name, hit in sorted(groups.items())
    }


class EventCurves(NamedTuple):
    """One scorer's metrics at each of some thresholds."""

    columns: Columns
    """`threshold`, `false_alarms` and the ratios."""
    by_onset: Columns
    """The sensitivity for each kind of onset."""


def event_curves(
    reference: Reference, scores: np.ndarray, chain: PostProcess, method: str
) -> EventCurves:
    """Score a detector at fixed thresholds from near 0 to near 1.

    Thresholds that flag most of the background are left out: an endless alarm would look perfect.
    """
    levels, alarms, background = [], [], reference.labels == 0
    for level in _THRESHOLDS:
        flags = chain.at(level).flags(scores, reference.timeline)
        if 2 * flags[background].sum() <= background.sum() or level == _THRESHOLDS[-1]:
            levels.append(level)
            alarms.append(reference.events(flags))
    counts = np.array([patient_counts(reference, one, method).sum(axis=0) for one in alarms])
    onsets = [seizure_metrics(reference, one, method).by_onset for one in alarms]
    by_onset = {kind: [one[kind].sensitivity for one in onsets] for kind in onsets[0]}
    columns = {"threshold": levels, "false_alarms": counts[:, 2], **event_ratios(counts)}
    return EventCurves(rounded(columns), rounded(by_onset))


class CountsByThreshold(NamedTuple):
    """One scorer's counts as the threshold falls, to compare detectors at one operating point.

    The threshold is chosen on the people who are scored, and anew in each draw of them. So the
    results are optimistic, and are not what a user of the detector would get.
    """

    pooled: np.ndarray
    """Sums of `patient_counts` over `bootstrap.whole_and_draws`: shape (thresholds, draws, 4)."""
    people: int

    @classmethod
    def of(cls, reference: Reference, scores: np.ndarray, chain: PostProcess, method: str) -> Self:
        """Count at thresholds among the seizures' scores, until most background is flagged."""
        ictal, background, counts = scores[reference.labels == 1], reference.labels == 0, []
        for level in [2, *np.unique(np.quantile(ictal, _SHARES))[::-1]]:
            flags = chain.at(level).flags(scores, reference.timeline)
            if 2 * flags[background].sum() > background.sum():
                break
            counts.append(patient_counts(reference, reference.events(flags), method))
        people = len(reference.patients)
        return cls(bootstrap.whole_and_draws(people) @ np.array(counts), people)

    def false_alarms_at(self, recall: float) -> Drawn:
        """Count those at the highest threshold with this recall. It is NaN if there is none."""
        enough = event_ratios(self.pooled)["sensitivity"] >= recall
        found = np.take_along_axis(self.pooled[..., 2], enough.argmax(axis=0)[None], axis=0)[0]
        return Drawn(np.where(enough.any(axis=0), found, np.nan), self.people)

    def recall_at(self, fp_per_day: float) -> Drawn:
        """Return the recall just before false alarms first exceed this rate."""
        found = event_ratios(self.pooled)
        allowed = np.minimum.accumulate(found["fp_per_day"] <= fp_per_day)
        return Drawn((found["sensitivity"] * allowed).max(axis=0), self.people)


class Alarms(NamedTuple):
    """The output of a tool that gives events but no scores, with an item for each recording."""

    spans: list[np.ndarray]
    """Start and stop in seconds, shape (alarms, 2)."""
    confidences: list[np.ndarray]
    """NaN where the tool gave none."""

    def events(self, at_least: float = 0) -> Events:
        """Return the alarms with this confidence or more. Those that overlap or touch are one."""
        pairs = zip(self.spans, self.confidences, strict=True)
        return Events.of([merge(spans[~(confidence < at_least)]) for spans, confidence in pairs])


def by_confidence(
    reference: Reference, alarms: Alarms, method: str
) -> tuple[list[dict[str, float]], Calibration] | None:
    """Return the metrics as the least confidence rises, and the confidences' calibration.

    It is None unless every alarm has a confidence, and they differ.
    """
    confidences = np.concatenate(alarms.confidences)
    if np.isnan(confidences).any() or len(levels := np.unique(confidences)) < 2:
        return None
    if len(levels) > _CONFIDENCE_LEVELS:
        quantiles = np.linspace(0, 1, _CONFIDENCE_LEVELS)
        levels = np.unique(np.quantile(confidences, quantiles, method="lower"))
    curve = [
        {"threshold": level}
        | counts_and_ratios(patient_counts(reference, alarms.events(level), method).sum(axis=0))
        for level in levels
    ]
    reach = np.array([-SCORERS[method].before_s, SCORERS[method].after_s])
    pairs = zip(alarms.spans, reference.seizures.split(len(alarms.spans)), strict=True)
    true = np.concatenate([overlaps(spans, merge(seizures + reach)) for spans, seizures in pairs])
    return curve, calibration(true, confidences)
