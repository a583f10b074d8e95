"""How recordings reach a model: second by second for detection, or seizure by seizure."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ictal.core.cache import Cache
from ictal.core.digest import digest
from ictal.core.parallel import Compute
from ictal.dataset.classes import Grouping, Seizure, classed
from ictal.dataset.records import Record
from ictal.features.store import FeatureStore, SeizureStore
from ictal.models.base import Predictor, finite
from ictal.models.runtime import class_scores, raw_scores
from ictal.training.settings import TrainingSettings
from ictal.training.windows import SeizureWindows, Windows


class RecordingFeed:
    TOO_SHORT = "{} s are in stretches too short for a window: not trained on."

    def __init__(self, recipe: TrainingSettings, data: Path, cache: Cache) -> None:
        self._store, self._cut = FeatureStore(recipe, data, cache), recipe.cut
        self._reads, teacher = recipe.reads, recipe.training.teacher(recipe)
        self._teacher = self._store.beside(teacher) if teacher else None
        self.digest = digest(
            self._store.digest, recipe.task, self._teacher and self._teacher.digest
        )

    def keys(self, records: Sequence[Record]) -> list[str]:
        return [self._store.key(record) for record in self._reads(records)]

    def fill(self, records: Sequence[Record], compute: Compute) -> int:
        """Store what is missing, and return how many of the `keys` that was."""
        records = self._reads(records)
        if teacher := self._teacher:
            teacher.fill(
                [r for r in records if teacher.preprocessing.montage.suits(r.channels)], compute
            )
        return self._store.fill(records, compute)

    def encode(self, records: Sequence[Record], compute: Compute) -> None:
        """Nothing is kept between fits, since each draws only a few of a recording's windows."""

    def windows(self, records: Sequence[Record]) -> Windows:
        return Windows(self._store, self._reads(records), self._cut)

    def score(self, predictor: Predictor, records: Sequence[Record]) -> np.ndarray:
        """Return the raw score of every second, end to end. It is NaN where there is none."""
        store = self._store
        return np.concatenate(
            [
                raw_scores(predictor, store.preprocessing, store.open(store.path(r)), r.timeline)
                for r in self._reads(records)
            ]
        )


class SeizureFeed:
    TOO_SHORT = "Seizures too short for a window: {}. They are scored, but not trained on."

    def __init__(
        self, recipe: TrainingSettings, classes: Grouping, data: Path, cache: Cache
    ) -> None:
        self._store, self._classes = SeizureStore(recipe, data, cache), classes
        self._model, self._count = recipe.model, recipe.spec.classes
        self.digest = digest(self._store.digest, classes)

    def keys(self, records: Sequence[Record]) -> list[str]:
        return [self._store.key(seizure) for seizure in classed(records, self._classes)]

    def fill(self, records: Sequence[Record], compute: Compute) -> int:
        return self._store.fill(classed(records, self._classes), compute)

    def encode(self, records: Sequence[Record], compute: Compute) -> None:
        """Run a frozen trunk over the seizures now, so that no two folds do the same work."""
        trunk = self._trunk("cpu")  # It is only asked for its digest.
        todo = [s for s in classed(records, self._classes) if not self._store.is_encoded(s, trunk)]
        encode = partial(self._encode, compute.device)
        compute.map(encode, todo, "Running the frozen trunk", networks=True)

    def _trunk(self, device: str) -> Any:
        from ictal.models.network import Frozen
        from ictal.training.loop import pick_device

        assert isinstance(self._model, Frozen)
        return self._model.trunk(pick_device(device))

    def _encode(self, device: str, seizure: Seizure) -> None:
        self._store.encoded(seizure, self._trunk(device))

    def windows(self, records: Sequence[Record]) -> SeizureWindows:
        return SeizureWindows(self._store, classed(records, self._classes))

    def score(self, predictor: Any, records: Sequence[Record]) -> np.ndarray:
        """Return each seizure's mean probabilities and its windows' votes: (n, 2, classes)."""
        store, found = self._store, [np.zeros((0, 2, self._count))]
        for seizure in classed(records, self._classes):
            if self._model.FROZEN:
                windows = partial(store.encoded(seizure, predictor.trunk).take, axis=0)
                predict = predictor.predict_encoded
            else:
                windows, predict = partial(store.windows, seizure), predictor.predict_proba
            found.append(class_scores(store.excerpt(seizure), windows, predict)[None])
        return finite(np.concatenate(found))


Feed = RecordingFeed | SeizureFeed


def feed_for(recipe: TrainingSettings, data: Path, cache: Cache) -> Feed:
    if recipe.classes:
        return SeizureFeed(recipe, recipe.classes, data, cache)
    return RecordingFeed(recipe, data, cache)
