"""The feature store: one memory-mapped array for each recording and feature set."""

import io
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from ictal.core.cache import Cache
from ictal.core.compute import Compute
from ictal.core.digest import code_digest, digest
from ictal.core.errors import IctalError
from ictal.dataset.record import Record
from ictal.features.computed import ComputedFrames
from ictal.features.frontend import FrontEnd

_KIND = "features"
_FILE = "frames.f32"
_MOST_MAPS = 128  # Each holds a file descriptor, and some systems allow only 256.

Wanted = Iterable[tuple[int, np.ndarray]]
"""Flat arrays to fill, each with the place in a file of its first value."""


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
        keyed = {self.key(record): record for record in records}
        missing = [record for key, record in keyed.items() if not self._cache.has(_KIND, key)]
        compute.map(self.path, missing, "Computing features")
        return len(missing)

    def path(self, record: Record) -> Path:
        """Return the array's file, which is made if need be."""

        def write(folder: Path) -> None:
            frames = ComputedFrames(record.open(self._data), self.front)
            write_values(folder / _FILE, map(frames.block, range(frames.n_blocks)))

        return self._cache.get(_KIND, self.key(record), write) / _FILE

    def open(self, path: Path) -> np.ndarray:
        return mapped(path).reshape(-1, *self._frame_shape)


def write_values(path: Path, blocks: Iterable[np.ndarray]) -> None:
    with path.open("wb") as file:
        file.writelines(block.astype("<f4", copy=False).tobytes() for block in blocks)


def readers(paths: Sequence[Path]) -> list[Callable[[Wanted], None]]:
    """For scattered windows. Copying from a map is quickest, but only so many can stay open."""
    if len(paths) > _MOST_MAPS:
        return [partial(_read, path) for path in paths]
    return [partial(_copy, path, path.stat().st_ino) for path in paths]


def _copy(path: Path, inode: int, wanted: Wanted) -> None:
    values = _mapped(path, inode)
    for first, row in wanted:
        row[:] = values[first : first + len(row)]


def _read(path: Path, wanted: Wanted) -> None:
    with io.FileIO(path) as file:
        for first, row in wanted:
            file.seek(first * row.itemsize)
            if file.readinto(row.data) != row.nbytes:
                raise IctalError(f"{path} was cut short while in use. Run `dvc repro` again.")


def mapped(path: Path) -> np.ndarray:
    return _mapped(path, path.stat().st_ino)  # Another process may have replaced a damaged file.


@lru_cache(maxsize=_MOST_MAPS)
def _mapped(path: Path, inode: int) -> np.ndarray:
    return np.asarray(np.memmap(path, "<f4", "r"))
