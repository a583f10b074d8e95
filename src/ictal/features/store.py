"""The feature store: one memory-mapped array for each recording and feature set."""

import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from ictal.core.cache import Cache
from ictal.core.compute import Compute
from ictal.core.digest import code_digest, digest
from ictal.dataset.record import Record
from ictal.features.computed import ComputedFrames
from ictal.features.frontend import FrontEnd

_KIND = "features"
_FILE = "frames.f32"


class FeatureStore:
    """Arrays are keyed by the signal's content, the montage, the features and their code."""

    def __init__(self, front: FrontEnd, data: Path, cache: Cache) -> None:
        self.front, self._data, self._cache = front, data, cache
        self._frame_shape = front.frame_shape
        code = code_digest("signals", "features")
        self.digest = digest(front.montage.dump(), front.features.dump(), code)

    def beside(self, front: FrontEnd) -> "FeatureStore":
        return FeatureStore(front, self._data, self._cache)

    def key(self, record: Record) -> str:
        return digest(record.digest, self.digest)

    def fill(self, records: Sequence[Record], compute: Compute) -> int:
        """Compute the arrays that are missing or damaged, and return how many those were."""
        missing = {self.key(record): record for record in records if not self._is_whole(record)}
        compute.map(self._write, list(missing.values()), "Computing features")
        return len(missing)

    def path(self, record: Record) -> Path:
        """Return the array's file, which is made if need be."""
        if not self._is_whole(record):
            self._write(record)
        return self._cache.path(_KIND, self.key(record)) / _FILE

    def open(self, path: Path) -> np.ndarray:
        return mapped(path).reshape(-1, *self._frame_shape)

    def _is_whole(self, record: Record) -> bool:
        file = self._cache.path(_KIND, self.key(record)) / _FILE
        frames = int(self.front.frame_bounds(record.timeline)[-1])
        if file.is_file() and file.stat().st_size == 4 * frames * math.prod(self._frame_shape):
            file.parent.touch()
            return True
        return False

    def _write(self, record: Record) -> None:
        def write(folder: Path) -> None:
            frames = ComputedFrames(record.open(self._data), self.front)
            with (folder / _FILE).open("wb") as file:
                for block in range(frames.n_blocks):
                    file.write(frames.block(block).astype("<f4", copy=False).tobytes())

        self._cache.discard(_KIND, self.key(record))
        mapped.cache_clear()
        self._cache.get(_KIND, self.key(record), write)


@lru_cache(maxsize=128)  # Each map holds a file descriptor, and some systems allow only 256.
def mapped(path: Path) -> np.ndarray:
    return np.asarray(np.memmap(path, "<f4", "r"))
