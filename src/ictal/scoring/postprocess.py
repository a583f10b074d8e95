"""A chain of steps around one threshold, and the choice of that threshold."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from ictal.core.errors import IctalError
from ictal.scoring.counts import divide, ratios
from ictal.scoring.reference import Reference
from ictal.scoring.steps import Step
from ictal.signals.timeline import Timeline

_LEVELS = 50


class Choice(NamedTuple):
    value: float
    reason: str


class Threshold(Step):
    """Flags the seconds whose score is at or above a value."""

    value: float | None = Field(None, ge=0)
    """A fixed threshold. By default `rule` chooses one, on patients other than those scored."""
    rule: Literal["auto", "event-f1", "second-mcc", "precision", "sensitivity"] = "auto"
    """What is maximised. `auto` is `event-f1` where the data bears it, and else `second-mcc`."""
    min_recall: float = Field(0.8, ge=0, lt=1)
    """For `precision`: event sensitivity must be above this."""
    max_fp_per_day: float = Field(12, ge=0)
    """For `sensitivity`: the budget of false alarms."""
    scorer: Literal["szcore", "sample", "ovlp", "taes", "tolerance"] = "szcore"
    """How the rule counts events."""

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        if self.value is None:
            raise IctalError("The threshold has no value yet.")
        return track >= np.float64(self.value)

    def pick(self, sweep: dict[str, np.ndarray], bears_event_f1: bool) -> Choice:
        """Apply the rule. Of equally good thresholds, the middle one is taken."""
        sweep = {name: np.nan_to_num(values) for name, values in sweep.items()}
        rule = self.rule if self.rule != "auto" else "event-f1" if bears_event_f1 else "second-mcc"
        recall, precision = sweep["event_sensitivity"], sweep["event_precision"]
        if rule == "precision":
            wish, met = f"recall above {self.min_recall:g}", recall > self.min_recall
            aims = [np.where(met, precision, -1), recall] if met.any() else [recall, precision]
        elif rule == "sensitivity":
            rate = sweep["fp_per_day"]
            wish, met = f"at most {self.max_fp_per_day:g} a day", rate <= self.max_fp_per_day
            aims = [np.where(met, recall, -1), -rate] if met.any() else [-rate, recall]
        else:
            wish, met, aims = "", np.ones(1, bool), [sweep[rule.replace("-", "_")]]
        best = np.arange(len(recall))
        for aim in aims:
            best = best[aim[best] == aim[best].max()]
        reason = f"best {rule}" + (f" with {wish}" if wish else "")
        reason = reason if met.any() else f"the nearest to {wish}, which no threshold gives"
        return Choice(float(sweep["threshold"][best[len(best) // 2]]), reason)


class PostProcess:
    """The steps before the threshold give the reported score; the rest give the events."""

    def __init__(self, steps: Sequence[Step]) -> None:
        names = [step.name for step in steps]
        thresholds = [step for step in steps if isinstance(step, Threshold)]
        if len(thresholds) != 1:
            raise ValueError(f"found the steps {names}. Exactly one must be `threshold`.")
        self.steps, self.threshold = tuple(steps), thresholds[0]
        at = self.steps.index(self.threshold)
        self.before, self.after = self.steps[:at], self.steps[at + 1 :]
        if early := [step.name for step in self.before if step.NEEDS_EVENTS]:
            raise ValueError(f"`{early[0]}` acts on events. Put it after `threshold`.")

    def at(self, value: float) -> "PostProcess":
        """Return the same chain with a fixed threshold."""
        fixed = self.threshold.model_copy(update={"value": float(value)})
        return PostProcess([*self.before, fixed, *self.after])

    def scores(self, raw: np.ndarray, timeline: Timeline) -> np.ndarray:
        for step in self.before:
            raw = step.apply(raw, timeline)
        return raw

    def flags(self, scores: np.ndarray, timeline: Timeline) -> np.ndarray:
        for step in (self.threshold, *self.after):
            scores = step.apply(scores, timeline)
        return scores

    def sweep(
        self,
        reference: Reference,
        scores: np.ndarray,
        method: str = "szcore",
        levels: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """Return pooled figures as columns, at `levels` or at each threshold worth trying."""
        levels = _candidates(reference, scores) if levels is None else levels
        events, seconds = [], []
        for level in levels:
            flags = self.at(level).flags(scores, reference.timeline)
            events.append(reference.count_events(reference.events(flags), method).sum(axis=0))
            seconds.append(reference.count_seconds(flags).sum(axis=0))
        found = ratios(events, reference.durations_s.sum())
        hit, missed, false, passed = np.array(seconds, float).T
        margins = (hit + missed) * (hit + false) * (passed + missed) * (passed + false)
        return {
            "threshold": levels,
            "fp_per_day": found.pop("fp_per_day"),
            "false_alarms": np.array(events)[:, 2],
            **{f"event_{name}": values for name, values in found.items()},
            "second_specificity": divide(passed, passed + false),
            "second_mcc": divide(hit * passed - false * missed, np.sqrt(margins)),
        }

    def choose(self, reference: Reference, scores: np.ndarray) -> Choice:
        """Apply the threshold's rule to held-out scores."""
        if self.threshold.value is not None:
            return Choice(self.threshold.value, "fixed in the settings")
        sweep = self.sweep(reference, scores, self.threshold.scorer)
        # Event scorers merge alarms, so one that never stops can look better than a good detector.
        usable = ~(sweep["second_specificity"] < 0.5)
        sweep = {name: values[usable] for name, values in sweep.items()} if usable.any() else sweep
        return self.threshold.pick(sweep, not reference.against_event_f1)


def _candidates(reference: Reference, scores: np.ndarray) -> np.ndarray:
    """Spread thresholds over the seizures' scores and the background's upper tail."""
    ictal, calm = scores[reference.labels == 1], scores[reference.labels == 0]
    shares = np.linspace(0, 1, _LEVELS), 1 - np.geomspace(1, 1 / max(len(calm), 1), _LEVELS)
    levels = [np.quantile(s, q) for s, q in zip((ictal, calm), shares, strict=True) if len(s)]
    above_background = np.nextafter(calm.max(keepdims=True), np.inf) if len(calm) else []
    return np.unique(np.concatenate([*levels, above_background]).astype(float))
