"""A chain of steps around one threshold, and the choice of that threshold."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from ictal.core.errors import IctalError
from ictal.scoring.counts import ratios
from ictal.scoring.reference import Reference
from ictal.scoring.steps import Step
from ictal.signals.timeline import Timeline

_LEVELS = 50


class Threshold(Step):
    """Flags the seconds whose score is at or above a value."""

    value: float | None = Field(None, ge=0)
    """A fixed threshold. By default `rule` chooses one, on patients other than those scored."""
    rule: Literal["auto", "event-f1", "second-f1"] = "auto"
    """`auto` is `event-f1` where the data can bear that figure, and `second-f1` otherwise."""

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        if self.value is None:
            raise IctalError("The threshold has no value yet.")
        return track >= np.float64(self.value)


class Choice(NamedTuple):
    value: float
    reason: str


class PostProcess:
    """The steps before the threshold give the reported score; the rest give the events."""

    def __init__(self, steps: Sequence[Step]) -> None:
        names = [step.name for step in steps]
        thresholds = [step for step in steps if isinstance(step, Threshold)]
        if len(thresholds) != 1:
            raise ValueError(f"found the steps {names}. Exactly one must be `threshold`.")
        self.steps, self.threshold = tuple(steps), thresholds[0]
        at = self.steps.index(self.threshold)
        self._before, self._after = self.steps[:at], self.steps[at + 1 :]
        if early := [step.name for step in self._before if step.NEEDS_EVENTS]:
            raise ValueError(f"`{early[0]}` acts on events. Put it after `threshold`.")

    def at(self, value: float) -> "PostProcess":
        """Return the same chain with a fixed threshold."""
        fixed = self.threshold.model_copy(update={"value": float(value)})
        return PostProcess([*self._before, fixed, *self._after])

    def scores(self, raw: np.ndarray, timeline: Timeline) -> np.ndarray:
        for step in self._before:
            raw = step.apply(raw, timeline)
        return raw

    def flags(self, scores: np.ndarray, timeline: Timeline) -> np.ndarray:
        for step in (self.threshold, *self._after):
            scores = step.apply(scores, timeline)
        return scores

    def choose(self, reference: Reference, scores: np.ndarray) -> Choice:
        """Apply the threshold's rule to held-out scores."""
        if self.threshold.value is not None:
            return Choice(self.threshold.value, "fixed in the settings")
        rule = self.threshold.rule
        if rule == "auto":
            rule = "second-f1" if reference.against_event_f1 else "event-f1"
        count = reference.count_events if rule == "event-f1" else reference.count_seconds
        levels = candidate_levels(reference, scores)
        counts = [count(self.at(v).flags(scores, reference.timeline)).sum(axis=0) for v in levels]
        f1 = np.nan_to_num(ratios(np.array(counts)[:, :3], 1)["f1"])
        best = np.flatnonzero(f1 == f1.max())
        return Choice(float(levels[best[len(best) // 2]]), f"best {rule}")


def candidate_levels(reference: Reference, scores: np.ndarray) -> np.ndarray:
    """Thresholds worth trying: spread over the seizures' scores and the background's upper tail."""
    ictal, calm = scores[reference.labels == 1], scores[reference.labels == 0]
    shares = np.linspace(0, 1, _LEVELS), 1 - np.geomspace(1, 1 / max(len(calm), 1), _LEVELS)
    levels = [np.quantile(s, q) for s, q in zip((ictal, calm), shares, strict=True) if len(s)]
    return np.unique(np.concatenate(levels).astype(float))
