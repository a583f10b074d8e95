"""Window datasets: how recordings reach a model, second by second or seizure by seizure."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np

from ictal.core.cache import Cache
from ictal.core.digest import digest
from ictal.core.parallel import Compute, pick_device
from ictal.dataset.classes import Grouping, Seizure, classed
from ictal.dataset.records import Record
from ictal.features.store import Encoder, FeatureStore, SeizureStore
from ictal.models.base import Predictor, finite
from ictal.models.runtime import class_scores, raw_scores
from ictal.training.settings import TrainingSettings
from ictal.training.windows import LabelledWindows, RecordingWindows, SeizureWindows

if TYPE_CHECKING:  # They need torch.
    from ictal.models.network import Frozen, Probe


class WindowDataset(ABC):
    """Reads one experiment's windows from the cache, for whichever recordings it is given."""

    UNIT: ClassVar[str]
    """What it stores an array for."""
    TOO_SHORT: ClassVar[str]
    """A sentence about the `too_short` count of its windows."""

    digest: str
    """Two datasets with one digest read the same arrays."""

    @abstractmethod
    def keys(self, records: Sequence[Record]) -> list[str]:
        """Return the cache keys of the arrays for these recordings."""

    @abstractmethod
    def fill(self, records: Sequence[Record], compute: Compute) -> int:
        """Store the arrays that are missing, and return how many of the `keys` those were."""

    def for_training(self, records: Sequence[Record]) -> Sequence[Record]:
        """Return what is trained on for these recordings: they themselves, or altered copies."""
        return records

    @abstractmethod
    def encode(self, records: Sequence[Record], compute: Compute) -> None:
        """Run a frozen model's trunk ahead of training, if its output can serve every fold."""

    @abstractmethod
    def windows(self, records: Sequence[Record]) -> LabelledWindows:
        """Return the labelled windows to train or validate on."""

    @abstractmethod
    def score(self, predictor: Predictor, records: Sequence[Record]) -> np.ndarray:
        """Return a trained model's raw scores, with the recordings end to end."""


class RecordingDataset(WindowDataset):
    """Windows along whole recordings, for a detector."""

    UNIT = "recordings"
    TOO_SHORT = "{} s are in stretches too short for a window: not trained on."

    def __init__(self, settings: TrainingSettings, data: Path, cache: Cache) -> None:
        self._settings, self._store = settings, FeatureStore(settings, data, cache)
        teacher = settings.training.teacher(settings)
        self._teacher = self._store.beside(teacher) if teacher else None
        copies = settings.copies and settings.copies.dump()
        self.digest = digest(
            self._store.digest, settings.task, copies, self._teacher and self._teacher.digest
        )

    def for_training(self, records: Sequence[Record]) -> Sequence[Record]:
        if not ((copies := self._settings.copies) and self._settings.learns):
            return records
        return [copies.of(record, self._settings) for record in self._settings.usable(records)]

    def keys(self, records: Sequence[Record]) -> list[str]:
        return [self._store.key(record) for record in self._settings.usable(records)]

    def fill(self, records: Sequence[Record], compute: Compute) -> int:
        records = self._settings.usable(records)
        if teacher := self._teacher:
            montage = teacher.preprocessing.montage
            teacher.fill([record for record in records if montage.suits(record.channels)], compute)
        return self._store.fill(records, compute)

    def encode(self, records: Sequence[Record], compute: Compute) -> None:
        """Nothing is kept between fits, since each draws only a few of a recording's windows."""

    def windows(self, records: Sequence[Record]) -> RecordingWindows:
        return RecordingWindows(self._store, self._settings.usable(records), self._settings.cut)

    def score(self, predictor: Predictor, records: Sequence[Record]) -> np.ndarray:
        """Return a score for each second, shape (seconds,). An unscored second has NaN."""
        store = self._store
        return np.concatenate(
            [
                raw_scores(predictor, store.preprocessing, store.sliced(store.path(r)), r.timeline)
                for r in self._settings.usable(records)
            ]
        )


class SeizureDataset(WindowDataset):
    """Windows within labelled seizures, for a classifier."""

    UNIT = "seizures"
    TOO_SHORT = "Seizures too short for a window: {}. They are scored, but not trained on."

    def __init__(
        self, settings: TrainingSettings, classes: Grouping, data: Path, cache: Cache
    ) -> None:
        self._store, self._classes = SeizureStore(settings, data, cache), classes
        self._model, self._n_classes = settings.model, settings.spec.classes
        self.digest = digest(self._store.digest, classes)

    def keys(self, records: Sequence[Record]) -> list[str]:
        return [self._store.key(seizure) for seizure in classed(records, self._classes)]

    def fill(self, records: Sequence[Record], compute: Compute) -> int:
        return self._store.fill(classed(records, self._classes), compute)

    def encode(self, records: Sequence[Record], compute: Compute) -> None:
        trunk = self._trunk("cpu")  # It is only asked for its digest.
        todo = [s for s in classed(records, self._classes) if not self._store.is_encoded(s, trunk)]
        encode = partial(self._encode, compute.device)
        compute.map(encode, todo, "Running the frozen trunk", networks=True)

    def _trunk(self, device: str) -> Encoder:
        return cast("Frozen", self._model).trunk(pick_device(device))

    def _encode(self, device: str, seizure: Seizure) -> None:
        self._store.encoded(seizure, self._trunk(device))

    def windows(self, records: Sequence[Record]) -> SeizureWindows:
        return SeizureWindows(self._store, classed(records, self._classes))

    def score(self, predictor: Predictor, records: Sequence[Record]) -> np.ndarray:
        """Return each seizure's mean probabilities and its windows' votes: (n, 2, classes)."""
        store, found = self._store, [np.zeros((0, 2, self._n_classes))]
        for seizure in classed(records, self._classes):
            if self._model.FROZEN:
                probe = cast("Probe", predictor)
                codes = partial(store.encoded(seizure, probe.trunk).take, axis=0)
                scores = class_scores(store.excerpt(seizure), codes, probe.predict_encoded)
            else:
                windows = partial(store.windows, seizure)
                scores = class_scores(store.excerpt(seizure), windows, predictor.predict_proba)
            found.append(scores[None])
        return finite(np.concatenate(found))
