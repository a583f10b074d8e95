"""The windows within some seizures, each with its seizure's class."""

from collections.abc import Sequence

import numpy as np

from ictal.core.errors import counted, some
from ictal.dataset.classes import Seizure
from ictal.features.seizure_store import Encoder, SeizureStore
from ictal.models.base import Examples, TrainingError
from ictal.training.windows import Labelled, patient_numbers, rows_by_owner


class SeizureWindows(Labelled):
    """Every whole window. `too_short` counts the seizures that hold none."""

    def __init__(self, store: SeizureStore, seizures: Sequence[Seizure]) -> None:
        self._store, self._seizures, self.shape = store, seizures, store.shape
        excerpts = [store.excerpt(seizure) for seizure in seizures]
        counts = np.array([len(excerpt.starts) for excerpt in excerpts], int)
        self._owner = np.arange(len(seizures)).repeat(counts)
        self._first = np.cumsum(counts) - counts
        self.labels = np.array([seizure.label for seizure in seizures], np.int64).repeat(counts)
        self.patient = patient_numbers([seizure.record for seizure in seizures]).repeat(counts)
        self.too_short = int(np.sum(counts == 0))
        if len(np.unique(self.labels)) < 2:
            advice = (
                f"A window does not fit in {counted(self.too_short, 'seizure')}: shorten it."
                if len({seizure.label for seizure in seizures}) > 1
                else "Add patients, or group the types otherwise under `classes`."
            )
            patients = some(sorted({seizure.record.patient for seizure in seizures}))
            raise TrainingError(f"The patients {patients} do not give two classes. {advice}")
        self.followed = np.concatenate([excerpt.followed for excerpt in excerpts])

    def take(self, picks: np.ndarray, length: int = 1) -> Examples:
        out = np.empty((len(picks), self.shape[0] * length, *self.shape[1:]), np.float32)
        for at, rows in rows_by_owner(self._owner[picks]):
            own = picks[rows] - self._first[at]
            out[rows] = self._store.windows(self._seizures[at], own, length)
        return out, self.labels[picks]

    def encode(self, encoder: Encoder, picks: np.ndarray) -> np.ndarray:
        out = np.empty((len(picks), encoder.width), np.float32)
        for at, rows in rows_by_owner(self._owner[picks]):
            codes = self._store.encoded(self._seizures[at], encoder)
            out[rows] = codes[picks[rows] - self._first[at]]
        return out
