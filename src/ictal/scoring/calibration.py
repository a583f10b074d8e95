"""Whether a score can be read as a probability."""

from typing import Any

import numpy as np

_BINS = 10


def calibration(truth: np.ndarray, scores: np.ndarray) -> dict[str, Any]:
    """Return the Brier score, the expected calibration `error`, and the reliability `curve`."""
    truth, scores = truth.astype(float), scores.astype(float)
    bins = np.clip((scores * _BINS).astype(int), 0, _BINS - 1)
    count, claimed, seen = (np.bincount(bins, weights) for weights in (None, scores, truth))
    count, claimed, seen = (values[count > 0] for values in (count, claimed, seen))
    return {
        "brier": float(np.mean((scores - truth) ** 2)),
        "error": float(np.abs(claimed - seen).sum() / len(scores)),
        "curve": {"score": claimed / count, "seizure_share": seen / count, "count": count},
    }
