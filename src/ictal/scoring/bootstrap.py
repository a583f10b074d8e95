"""Intervals from resampling patients, since one patient's seconds and seizures are much alike."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ictal.scoring.metrics import range_of
from ictal.scoring.results import Interval, Metrics, PatientCounts, Pooled, by_seed

MIN_PATIENTS = 5
_DRAWS = 2000


class Difference(NamedTuple):
    """One model's metric minus another's, with an interval that is paired by patient."""

    value: float
    interval: Interval


class Drawn(NamedTuple):
    """A figure for some patients as they are, and then for each draw, as in `whole_and_draws`."""

    values: np.ndarray
    patients: int

    def minus(self, other: "Drawn") -> "Drawn":
        """Subtract another figure of the same patients, draw by draw."""
        return Drawn(self.values - other.values, self.patients)

    def written(self, decimals: int, sign: str = "") -> str:
        """Write it with its interval. Give `sign` as `+` for a difference."""
        if np.isnan(self.values[0]):
            return "n/a"
        style, ends = f"{sign}.{decimals}f", interval(self.values[1:], self.patients)
        span = f" ({ends[0]:{style}} to {ends[1]:{style}})" if ends else ""
        return f"{self.values[0]:{style}}{span}"


def draws(patients: int) -> np.ndarray:
    """Return how often each patient is in each draw, shape (draws, patients). It is seeded."""
    return np.random.default_rng(0).multinomial(patients, [1 / patients] * patients, _DRAWS)


def whole_and_draws(patients: int) -> np.ndarray:
    """Return a first row that takes each patient once, and then the draws."""
    return np.vstack([np.ones(patients), draws(patients)])


def interval(values: np.ndarray, patients: int) -> Interval:
    """Return the 95% percentile interval of a metric's draws, or None if the data are too few."""
    defined = values[np.isfinite(values)]
    if patients < MIN_PATIENTS or len(defined) < len(values) / 2:
        return None
    return np.quantile(defined, [0.025, 0.975]).tolist()


def why_not_intervals(patients: int) -> str | None:
    if patients >= MIN_PATIENTS:
        return None
    return f"an interval takes {MIN_PATIENTS} patients, and there are {patients}"


def pool(patients: Mapping[str, PatientCounts], weights: np.ndarray) -> dict[str, np.ndarray]:
    """Compute each metric from patients' counts. `weights` are in the order of their names."""
    rows = [patients[name] for name in sorted(patients)]
    return rows[0].pool(rows, weights)


def resampled(found: Pooled, metric: str) -> np.ndarray:
    """Return the metric's value in each draw of the patients.

    AUROC and average precision are drawn from binned scores, so each draw is shifted by what
    binning takes from the exact value. The shift never carries a draw out of the metric's range.
    """
    patients = found.counts_behind(metric)
    values = pool(patients, whole_and_draws(len(patients)))[metric]
    return np.clip(values[1:] - values[0] + _value(found, metric), *range_of(metric))


def difference(new: Pooled, old: Pooled, metric: str) -> Difference:
    """Return `new` minus `old`, drawing the same patients for both."""
    if (patients := new.counts_behind(metric).keys()) != old.counts_behind(metric).keys():
        raise ValueError("A paired comparison needs the same patients on both sides.")
    drawn = resampled(new, metric) - resampled(old, metric)
    return Difference(_value(new, metric) - _value(old, metric), interval(drawn, len(patients)))


def difference_over_seeds(new: Metrics, old: Metrics, metric: str) -> Difference:
    """Return the difference of two experiments' means over their seeds.

    Each draw resamples the patients, and then moves each mean by Student's t times its standard
    error over seeds. A side with one seed is taken to vary as the other does.
    """
    sides = [by_seed(one, metric) for one in (new, old)]
    if all(len(side) < 2 for side in sides):
        return difference(new, old, metric)
    values = [np.array([_value(one, metric) for one in side]) for side in sides]
    rng, drawn = np.random.default_rng(1), []
    for side, own in zip(sides, values, strict=True):
        spread = own if len(own) > 1 else max(values, key=len)
        noise = rng.standard_t(len(spread) - 1, _DRAWS) * spread.std(ddof=1) / len(own) ** 0.5
        drawn.append(np.mean([resampled(one, metric) for one in side], axis=0) + noise)
    change, patients = float(values[0].mean() - values[1].mean()), new.counts_behind(metric)
    return Difference(change, interval(drawn[0] - drawn[1], len(patients)))


def differences(new: Metrics, old: Metrics) -> dict[str, Difference]:
    """Return `new` minus `old` in each metric that has intervals and is defined for both."""
    both = [key for key in old.intervals if None not in (new.metrics.get(key), old.metrics[key])]
    return {metric: difference_over_seeds(new, old, metric) for metric in both}


def _value(found: Pooled, metric: str) -> float:
    if (value := found.metrics[metric]) is None:
        raise ValueError(f"{metric} is undefined, so it cannot be resampled.")
    return value
