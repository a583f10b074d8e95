"""Intervals from resampling patients, since one patient's seconds and seizures are much alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ictal.scoring.metrics import area_under_roc, average_precision, divide, ratios
from ictal.scoring.tasks import CLASSIFYING

MIN_PATIENTS = 5
_DRAWS = 2000


def draws(patients: int) -> np.ndarray:
    """How often each patient is in each draw: shape (draws, patients). Always the same."""
    return np.random.default_rng(0).multinomial(patients, [1 / patients] * patients, _DRAWS)


def whole_and_draws(patients: int) -> np.ndarray:
    """A first row that takes each patient once, and then the draws."""
    return np.vstack([np.ones(patients), draws(patients)])


def interval(values: np.ndarray, patients: int) -> list[float] | None:
    """The 95% percentile interval of a figure's draws, or None if there is too little to go on."""
    defined = values[np.isfinite(values)]
    if patients < MIN_PATIENTS or len(defined) < len(values) / 2:
        return None
    return np.quantile(defined, [0.025, 0.975]).tolist()


def why_not_intervals(patients: int) -> str | None:
    if patients >= MIN_PATIENTS:
        return None
    return f"an interval takes {MIN_PATIENTS} patients, and there are {patients}"


# Each patient's counts, from which any pooled metric can be resampled without the scores.
#
# They are small enough for git, which lets the gate compare commits without the data.

Figures = Mapping[str, Any]
"""The figures of one set of patients, as `evaluate` returns them."""

_COLUMNS = ("duration_s", "seconds", "events", "ictal_bins", "calm_bins")


def pooled(patients: Mapping[str, Any], weights: np.ndarray) -> dict[str, np.ndarray]:
    """Pool the patients under some weights. AUROC and average precision come from binned scores."""
    rows = [patients[name] for name in sorted(patients)]
    duration_s, seconds, events, ictal, calm = (
        weights @ np.array([row[column] for row in rows], float) for column in _COLUMNS
    )
    hit, missed, false, passed = np.moveaxis(seconds, -1, 0)
    by_event = ratios(events, duration_s)
    right, true, said = np.array(
        [[hit, passed], [hit + missed, passed + false], [hit + false, passed + missed]]
    )
    return {
        "auroc": area_under_roc(ictal, calm),
        "average_precision": average_precision(ictal, calm),
        "second_sensitivity": divide(hit, hit + missed),
        "second_specificity": divide(passed, passed + false),
        "second_accuracy": divide(right.sum(axis=0), true.sum(axis=0)),
        "second_macro_recall": divide(right, true).mean(axis=0),
        # A class that is never said has no precision, and must not raise the mean by that.
        "second_macro_precision": np.nan_to_num(divide(right, said)).mean(axis=0),
        "second_macro_f1": divide(2 * right, true + said).mean(axis=0),
        "fp_per_day": by_event.pop("fp_per_day"),
        **{f"event_{name}": values for name, values in by_event.items()},
    }


def pooled_classes(patients: Mapping[str, Any], weights: np.ndarray) -> dict[str, np.ndarray]:
    """The same for a classifier's tallies."""
    found: dict[str, np.ndarray] = {}
    for unit in ("seizures", "windows"):
        rows = np.array([patients[name][unit] for name in sorted(patients)], float)
        found |= f1_scores(np.tensordot(weights, rows, 1), unit)
    return found


def f1_scores(counts: np.ndarray, unit: str) -> dict[str, np.ndarray]:
    """Average F1 over classes, from how many of each were right, true and said: (..., 3, classes).

    A class that is neither true nor said has no F1, and does not count.
    """
    hits, true, said = np.moveaxis(counts, -2, 0)
    f1, prefix = np.nan_to_num(divide(2 * hits, true + said)), "window_" * (unit == "windows")
    return {
        f"{prefix}weighted_f1": divide((f1 * true).sum(axis=-1), true.sum(axis=-1)),
        f"{prefix}macro_f1": divide(f1.sum(axis=-1), np.count_nonzero(true + said, axis=-1)),
    }


def resampled(part: Figures, metric: str) -> np.ndarray:
    """A metric in each bootstrap draw, shifted by what binning takes from its exact value."""
    patients = part["patients"]
    weights = whole_and_draws(len(patients))
    values = (pooled_classes if metric in CLASSIFYING.metrics else pooled)(patients, weights)[
        metric
    ]
    return values[1:] - values[0] + part["metrics"][metric]


class Difference(NamedTuple):
    value: float
    interval: list[float] | None


def difference(new: Figures, old: Figures, metric: str) -> Difference:
    """Return `new` less `old`, drawing the same patients for both."""
    if new["patients"].keys() != old["patients"].keys():
        raise ValueError("A paired comparison needs the same patients on both sides.")
    drawn = resampled(new, metric) - resampled(old, metric)
    value = new["metrics"][metric] - old["metrics"][metric]
    return Difference(value, interval(drawn, len(new["patients"])))
