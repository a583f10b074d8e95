"""The figures of a tool that gives events, and perhaps a confidence in each, but no scores."""

from typing import Any, NamedTuple

import numpy as np

from ictal.core.files import rounded
from ictal.scoring import bootstrap, nedc
from ictal.scoring.calibration import calibration
from ictal.scoring.counts import Events
from ictal.scoring.event_figures import (
    against_latency,
    event_figures,
    paired_events,
    patient_counts,
    plain_figures,
    seizure_figures,
)
from ictal.scoring.reference import Reference
from ictal.scoring.scorers import SCORERS
from ictal.signals.spans import merge, overlaps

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
        "fp_per_day": reference.against_daily_rate,
        "f1": reference.against_event_f1 if SCORERS[method].by_event else None,
        "latency": against_latency(seizures["latency"]),
        "intervals": bootstrap.against_intervals(len(reference.patients)),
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
        found["neureka"] = nedc.neureka(figures["sensitivity"], figures["fp_per_day"], channels)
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
