"""Where a model went wrong, from its out-of-fold predictions."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ictal.dataset.records import Record
from ictal.scoring import scorers
from ictal.scoring.events import outcomes
from ictal.scoring.metrics import Events
from ictal.scoring.reference import Reference

WORST = 10


class Mistake(NamedTuple):
    record: Record
    onset_s: float
    stop_s: float
    score: float | None
    """A detector's highest within it, or a classifier's probability of the wrong class."""
    what: str
    alarms: np.ndarray
    """The model's, in that recording."""


class Mistakes(NamedTuple):
    worst: dict[str, list[Mistake]]
    """By the title of their table."""
    delays_s: list[float | None]
    """Of each seizure whose onset was recorded: None if it was missed."""


def _title(kind: str, found: list[Mistake], order: str) -> str:
    return f"{kind}: {len(found)}." + f" These are the {WORST} {order}." * (len(found) > WORST)


def of_detector(predictions: pd.DataFrame, records: Mapping[str, Record]) -> Mistakes:
    reference = Reference([records[name] for name in predictions["recording"].unique()])
    alarms, scores = reference.events(predictions["event"].to_numpy()), predictions["score"]
    own_alarms = alarms.split(len(reference.records))
    starts = predictions["onset"].to_numpy()

    def listed(events: Events, what: str) -> list[Mistake]:
        found = []
        for (low, high), at in zip(events.spans.tolist(), events.owner, strict=True):
            first, last = reference.bounds[at : at + 2]
            rows = first + np.searchsorted(starts[first:last], [low - 1 + 1e-6, high])
            peak = float(scores.iloc[slice(*rows)].max())
            score = None if np.isnan(peak) else peak
            found.append(Mistake(reference.records[at], low, high, score, what, own_alarms[at]))
        return found

    _, missed, false = scorers.judge(reference.seizures, alarms, reference.ends_s)
    misses = sorted(listed(missed, "missed"), key=lambda one: one.onset_s - one.stop_s)
    surest = sorted(listed(false, "false alarm"), key=lambda one: -(one.score or 0))
    return Mistakes(
        {
            _title("Missed seizures", misses, "longest"): misses[:WORST],
            _title("False alarms", surest, "highest-scoring"): surest[:WORST],
        },
        [one.delay_s for one in outcomes(reference, alarms, "szcore") if one.onset_recorded],
    )


def of_classifier(predictions: pd.DataFrame, records: Mapping[str, Record]) -> Mistakes:
    wrong = [
        Mistake(
            records[row["recording"]],
            row["onset"],
            row["onset"] + row["duration"],
            row[f"p_{row['predicted']}"],
            f"{row['label']}, taken for {row['predicted']}",
            np.empty((0, 2)),
        )
        for row in predictions.query("label != predicted").to_dict("records")
    ]
    wrong.sort(key=lambda one: -(one.score or 0))
    return Mistakes({_title("Wrong answers", wrong, "surest"): wrong[:WORST]}, [])
