"""One scorer's figures for a detector, at every threshold."""

from typing import Any

import numpy as np

from ictal.core.files import rounded
from ictal.scoring.event_figures import (
    event_ratios,
    patient_counts,
    seizure_figures,
)
from ictal.scoring.postprocess import PostProcess
from ictal.scoring.reference import Reference

_THRESHOLDS = 1 / (1 + np.exp(-np.linspace(-9, 9, 73)))  # Networks put most scores near 0 or 1.


def event_curves(
    reference: Reference, scores: np.ndarray, chain: PostProcess, method: str
) -> dict[str, Any]:
    """Return columns by threshold. `by_onset` has the sensitivity for each kind of onset.

    Thresholds that flag most of the background are left out: an endless alarm would look perfect.
    """
    levels, alarms, calm = [], [], reference.labels == 0
    for level in _THRESHOLDS:
        flags = chain.at(level).flags(scores, reference.timeline)
        if 2 * flags[calm].sum() <= calm.sum() or level == _THRESHOLDS[-1]:
            levels.append(level)
            alarms.append(reference.events(flags))
    counts = np.array([patient_counts(reference, one, method).sum(axis=0) for one in alarms])
    onsets = [seizure_figures(reference, one, method)["by_onset"] for one in alarms]
    by_onset = {kind: [one[kind]["sensitivity"] for one in onsets] for kind in onsets[0]}
    columns = {"threshold": levels, "false_alarms": counts[:, 2], **event_ratios(counts)}
    return rounded(columns | {"by_onset": by_onset})
