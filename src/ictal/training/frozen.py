"""Training the last layer of a frozen network, whose trunk sees each window once."""

import tempfile
from dataclasses import replace

import numpy as np

from ictal.features.seizure_store import Encoder
from ictal.models.base import Examples, Fitted
from ictal.models.frozen import Frozen, Probe
from ictal.training.job import Job
from ictal.training.loop import new_network, pick_device, train_network
from ictal.training.windows import Labelled


class _Encoded(Labelled):
    """Some windows as an encoder sees them. Each is worked out when first taken, and then kept."""

    def __init__(self, windows: Labelled, encoder: Encoder) -> None:
        self._windows, self._encoder = windows, encoder
        self.shape, self.labels, self.patient = (
            (1, 1, encoder.width),
            windows.labels,
            windows.patient,
        )
        with tempfile.TemporaryFile() as file:
            self._codes = np.memmap(file, np.float32, "w+", shape=(len(windows), encoder.width))
        self._known = np.zeros(len(windows), bool)

    def take(self, picks: np.ndarray, length: int = 1) -> Examples:
        if len(new := np.unique(picks[~self._known[picks]])):
            self._codes[new], self._known[new] = self._windows.encode(self._encoder, new), True
        return np.asarray(self._codes[picks])[:, None, None], self.labels[picks].astype(np.int64)


def train_last_layer(job: Job, model: Frozen) -> Fitted:
    trunk = model.trunk(pick_device(job.device))
    holdout = None if job.holdout is None else _Encoded(job.holdout, trunk)
    job = replace(job, train=_Encoded(job.train, trunk), holdout=holdout)
    with new_network(job) as head:
        return replace(train_network(job, head), predictor=Probe(trunk, head))
