"""From a score for each second to events: the steps, their chain, and the threshold."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ictal.core.messages import IctalError
from ictal.core.settings import ADDED, Component, Registry
from ictal.scoring.metrics import divide, ranked, ratios
from ictal.scoring.reference import Reference
from ictal.scoring.results import ChosenThreshold
from ictal.signals.timeline import DAY_S, Timeline

_LEVELS = 50


class Step(Component):
    """One step of post-processing. None reaches across a gap in the recording."""

    NEEDS_EVENTS: ClassVar[bool] = False
    """Whether the step must come after the threshold."""
    REMEMBERS: ClassVar[bool] = False
    """Whether its output can depend on the distant past. A stream then feeds it its own output."""

    @property
    def reach_s(self) -> int:
        """How many seconds before and after a second can affect its output there."""
        return 0

    @property
    def grid_s(self) -> int:
        """Its output is the same on any stretch of a segment that starts at a multiple of this."""
        return 1

    @abstractmethod
    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        """Transform scores or, after the threshold, flags."""


class _Filter(Step):
    window_s: int = Field(9, ge=1, le=3601)
    """The length of the window: an odd number of steps, so that it is centred."""
    step_s: Annotated[int, ADDED] = Field(1, ge=1)
    """This many seconds count as one value. Set it to `stride_s` to filter whole windows."""

    @model_validator(mode="after")
    def _check_odd(self) -> Self:
        if self.window_s % (2 * self.step_s) != self.step_s:
            nearest = max(self.window_s // self.step_s | 1, 3) * self.step_s
            kind = "odd" if self.step_s == 1 else f"an odd multiple of step_s ({self.step_s})"
            raise ValueError(f"window_s is {self.window_s}. It must be {kind}: try {nearest}.")
        return self

    @property
    def reach_s(self) -> int:
        return (self.window_s + self.step_s) // 2 - 1

    @property
    def grid_s(self) -> int:
        return self.step_s

    @abstractmethod
    def _filter(self, values: np.ndarray, half: int) -> np.ndarray: ...

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        """Unscored seconds are left out of each window, and stay unscored."""
        out, known = np.empty(len(track), np.float32), ~np.isnan(track)
        filled = np.where(known, track, 0).astype(float)
        for rows in timeline.slices():
            firsts = np.arange(0, rows.stop - rows.start, self.step_s)
            counts = np.diff(firsts, append=rows.stop - rows.start)
            values = divide(*(np.add.reduceat(own[rows], firsts) for own in (filled, known)))
            out[rows] = self._filter(values, self.window_s // self.step_s // 2).repeat(counts)
        out[~known] = np.nan
        return out > 0.5 if track.dtype == bool else out


class Smooth(_Filter):
    """A moving mean, over the seconds that there are. After the threshold, a majority vote."""

    def _filter(self, values: np.ndarray, half: int) -> np.ndarray:
        both = np.nan_to_num(values), ~np.isnan(values)
        sums = (np.convolve(own, np.ones(2 * half + 1))[half : half + len(values)] for own in both)
        return divide(*sums)


class Median(_Filter):
    """A moving median, with the ends reflected."""

    def _filter(self, values: np.ndarray, half: int) -> np.ndarray:
        from scipy.ndimage import median_filter

        padded = np.pad(values, half, mode="symmetric")
        found = median_filter(np.nan_to_num(padded), 2 * half + 1)[half : half + len(values)]
        near = np.convolve(np.isnan(padded), np.ones(2 * half + 1), "valid") > 0
        for at in np.flatnonzero(near & ~np.isnan(values)):
            found[at] = np.nanmedian(padded[at : at + 2 * half + 1])
        return found


def _flags(length: int, firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    changes = np.zeros(length + 1, np.int8)
    changes[firsts] += 1
    changes[stops] -= 1
    return np.cumsum(changes[:-1], dtype=np.int8) > 0


def _last_at_least(min_s: float, spans: np.ndarray) -> np.ndarray:
    return np.diff(spans)[:, 0] >= min_s - 1e-9


class Bridge(Step):
    """Joins events across short pauses."""

    gap_s: float = Field(10, ge=0)
    """The longest pause that is filled."""

    NEEDS_EVENTS = True

    @property
    def reach_s(self) -> int:
        return math.floor(self.gap_s)

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        firsts, lasts = timeline.runs(track)
        after, before = lasts[:-1], firsts[1:]
        same_segment = timeline.locate(after)[0] == timeline.locate(before)[0]
        filled = same_segment & (before - after - 1 <= self.gap_s)
        return track | _flags(len(track), after[filled] + 1, before[filled])


class MinLength(Step):
    """Drops short events."""

    min_s: float = Field(5, ge=0)
    """The shortest event that is kept."""

    NEEDS_EVENTS = True

    @property
    def reach_s(self) -> int:
        return math.ceil(self.min_s)

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        firsts, lasts = timeline.runs(track)
        kept = _last_at_least(self.min_s, timeline.run_spans(firsts, lasts))
        return _flags(len(track), firsts[kept], lasts[kept] + 1)


class Absorb(Step):
    """Drops short events, unless they closely follow a long one, which then takes them in."""

    min_s: float = Field(40, ge=0)
    """The shortest event that is kept by itself."""
    gap_s: float = Field(80, ge=0)
    """A kept event is extended over each later one, as long as the pause is shorter than this."""

    NEEDS_EVENTS = REMEMBERS = True

    @property
    def reach_s(self) -> int:
        return math.ceil(max(self.min_s, self.gap_s))

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        firsts, lasts = timeline.runs(track)
        long = _last_at_least(self.min_s, timeline.run_spans(firsts, lasts))
        segment, opens = timeline.locate(firsts)[0], np.ones(len(firsts), bool)
        opens[1:] = (np.diff(segment) > 0) | (firsts[1:] - lasts[:-1] - 1 >= self.gap_s)
        chains, heads = np.unique(np.cumsum(opens)[long] - 1, return_index=True)
        return _flags(len(track), firsts[long][heads], lasts[np.roll(opens, -1)][chains] + 1)


class Threshold(Step):
    """Flags the seconds whose score is at or above a value."""

    value: float | None = Field(None, ge=0)
    """A fixed threshold. By default `rule` chooses one, on patients other than those scored."""
    rule: Literal["auto", "event-f1", "second-mcc", "precision", "sensitivity"] = "auto"
    """What is maximised. `auto` is `event-f1` if the recordings have enough background for
    it, and otherwise `second-mcc`, the Matthews correlation by second. With a `background` corpus,
    `auto` also keeps to `max_fp_per_day`."""
    min_recall: float = Field(0.8, ge=0, lt=1)
    """For `precision`: event sensitivity must be above this."""
    max_fp_per_day: float = Field(12, ge=0)
    """For `sensitivity` and `auto`: the budget of false alarms. With `background` corpora, it
    must hold on them, and also on the seizure corpora if those have 24 h of background."""
    scorer: Literal["szcore", "sample", "ovlp", "taes", "tolerance"] = "szcore"
    """How the rule counts events."""

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        if self.value is None:
            raise IctalError("The threshold has no value yet.")
        return track >= np.float64(self.value)

    def pick(
        self, sweep: dict[str, np.ndarray], event_f1_defined: bool, budgeted: bool = False
    ) -> ChosenThreshold:
        """Apply the rule. Of equally good thresholds, the middle one is taken.

        With `budgeted`, `auto` keeps to the budget on the column `fp_per_day`.
        """
        sweep = {name: np.nan_to_num(values) for name, values in sweep.items()}
        rule = (
            self.rule if self.rule != "auto" else "event-f1" if event_f1_defined else "second-mcc"
        )
        recall, precision = sweep["event_sensitivity"], sweep["event_precision"]
        if rule == "precision":
            wish, met = f"recall above {self.min_recall:g}", recall > self.min_recall
            aims = [np.where(met, precision, -1), recall] if met.any() else [recall, precision]
        elif rule == "sensitivity" or (self.rule == "auto" and budgeted):
            rate = sweep["fp_per_day"]
            aim = recall if rule == "sensitivity" else sweep[rule.replace("-", "_")]
            wish = f"at most {self.max_fp_per_day:g} false alarms a day"
            met = rate <= self.max_fp_per_day
            aims = [np.where(met, aim, -2), -rate] if met.any() else [-rate, aim]
        else:
            wish, met, aims = "", np.ones(1, bool), [sweep[rule.replace("-", "_")]]
        best = np.arange(len(recall))
        for aim in aims:
            best = best[aim[best] == aim[best].max()]
        reason = f"best {rule}" + (f" with {wish}" if wish else "")
        reason = reason if met.any() else f"the nearest to {wish}, which no threshold gives"
        return ChosenThreshold(value=float(sweep["threshold"][best[len(best) // 2]]), reason=reason)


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

    @property
    def fixed(self) -> ChosenThreshold | None:
        """The threshold, if the settings give its value."""
        if (value := self.threshold.value) is None:
            return None
        return ChosenThreshold(value=value, reason="fixed in the settings")

    def at(self, value: float) -> "PostProcess":
        """Return the same chain with a fixed threshold."""
        fixed = self.threshold.model_copy(update={"value": float(value)})
        return PostProcess([*self.before, fixed, *self.after])

    def scores(self, raw: np.ndarray, timeline: Timeline) -> np.ndarray:
        """Apply the steps before the threshold to a model's score for each second."""
        for step in self.before:
            raw = step.apply(raw, timeline)
        return raw

    def flags(self, scores: np.ndarray, timeline: Timeline) -> np.ndarray:
        """Apply the threshold and the steps after it. True marks a second of an event."""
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
        """Return pooled metrics as columns, at `levels` or at each threshold worth trying.

        The `background` corpora count only in `background_false_alarms` and
        `background_fp_per_day`.
        """
        levels = _candidates(reference, ranked(scores)) if levels is None else levels
        main = ~reference.background | reference.background.all()
        events, seconds, in_background = [], [], []
        for level in levels:
            flags = self.at(level).flags(scores, reference.timeline)
            counts = reference.count_events(reference.events(flags), method)
            events.append(counts[main].sum(axis=0))
            seconds.append(reference.count_seconds(flags)[main].sum(axis=0))
            in_background.append(counts[reference.background, 2].sum())
        found, further = ratios(events, reference.durations_s[main].sum()), {}
        if reference.background.any():
            scored_s = reference.seizure_free_s(~np.isnan(scores))[reference.background].sum()
            further["background_false_alarms"] = np.array(in_background)
            further["background_fp_per_day"] = divide(in_background, scored_s / DAY_S)
        hit, missed, false, passed = np.array(seconds, float).T
        margins = (hit + missed) * (hit + false) * (passed + missed) * (passed + false)
        return {
            "threshold": levels,
            "fp_per_day": found.pop("fp_per_day"),
            "false_alarms": np.array(events)[:, 2],
            **{f"event_{name}": values for name, values in found.items()},
            "second_specificity": divide(passed, passed + false),
            "second_mcc": divide(hit * passed - false * missed, np.sqrt(margins)),
            **further,
        }

    def choose(self, reference: Reference, scores: np.ndarray) -> ChosenThreshold:
        """Choose the threshold by its rule, from scores of patients that the model has not seen."""
        if self.fixed:
            return self.fixed
        sweep = self.sweep(reference, scores, self.threshold.scorer)
        # Event scorers merge alarms, so one that never stops can look better than a good detector.
        usable = ~(sweep["second_specificity"] < 0.5)
        sweep = {name: values[usable] for name, values in sweep.items()} if usable.any() else sweep
        main, rate = reference.seizure_corpora[0], sweep.get("background_fp_per_day")
        if budgeted := rate is not None and not np.isnan(rate).any():
            # Easy hours must not hide the false alarms in the seizure corpora's own background.
            own = 0 if main.why_not_daily_rate else sweep["fp_per_day"]
            sweep["fp_per_day"] = np.maximum(sweep["background_fp_per_day"], own)
        return self.threshold.pick(sweep, not main.why_not_event_f1, budgeted)


def _candidates(reference: Reference, scores: np.ndarray) -> np.ndarray:
    """Spread thresholds over the seizures' scores and the background's upper tail."""
    ictal, background = scores[reference.labels == 1], scores[reference.labels == 0]
    shares = np.linspace(0, 1, _LEVELS), 1 - np.geomspace(1, 1 / max(len(background), 1), _LEVELS)
    levels = [np.quantile(s, q) for s, q in zip((ictal, background), shares, strict=True) if len(s)]
    if reference.background.any():  # A budget allows few alarms, and each peak is one of them.
        peaks = np.maximum.reduceat(scores * (reference.labels == 0), reference.bounds[:-1])
        levels.append(np.nextafter(np.sort(peaks[reference.background])[-_LEVELS:], np.inf))
    above_background = (
        np.nextafter(background.max(keepdims=True), np.inf) if len(background) else []
    )
    return np.unique(np.concatenate([*levels, above_background]).astype(float))


STEPS: Registry[Step] = Registry(
    "step",
    {
        "smooth": f"{__name__}:Smooth",
        "median": f"{__name__}:Median",
        "threshold": f"{__name__}:Threshold",
        "bridge": f"{__name__}:Bridge",
        "min-length": f"{__name__}:MinLength",
        "absorb": f"{__name__}:Absorb",
    },
)
