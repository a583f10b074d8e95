"""Intervals from resampling patients, since one patient's seconds and seizures are much alike."""

import numpy as np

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


def against_intervals(patients: int) -> str | None:
    if patients >= MIN_PATIENTS:
        return None
    return f"an interval takes {MIN_PATIENTS} patients, and there are {patients}"
