"""The stores of features: a memory-mapped array for each recording, or for each seizure."""

import io
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Protocol

import numpy as np

from ictal.core.cache import Cache
from ictal.core.digest import code_digest, digest
from ictal.core.messages import IctalError
from ictal.core.parallel import Compute
from ictal.dataset.classes import Seizure
from ictal.dataset.records import Record
from ictal.features.preprocessing import ComputedFrames, Excerpt, Preprocessing

# The feature store: one memory-mapped array for each recording and feature set.

_FEATURES = "features"
_FRAMES_FILE = "frames.f32"
_MOST_MAPS = 128  # Each holds a file descriptor, and some systems allow only 256.

Wanted = Iterable[tuple[int, np.ndarray]]
"""Flat arrays to fill, each with the place in a file of its first value."""


class FeatureStore:
    """Arrays are keyed by the signal's content, the montage, the features and their code."""

    def __init__(self, preprocessing: Preprocessing, data: Path, cache: Cache) -> None:
        self.preprocessing, self._data, self._cache = preprocessing, data, cache
        self._frame_shape = preprocessing.frame_shape
        code = code_digest("signals", "features")
        self.digest = digest(preprocessing.montage.dump(), preprocessing.features.dump(), code)

    def beside(self, preprocessing: Preprocessing) -> "FeatureStore":
        return FeatureStore(preprocessing, self._data, self._cache)

    def key(self, record: Record) -> str:
        return digest(record.digest, self.digest)

    def fill(self, records: Sequence[Record], compute: Compute) -> int:
        """Compute the arrays that are missing or damaged, and return how many those were."""
        keyed = {self.key(record): record for record in records}
        missing = [record for key, record in keyed.items() if not self._cache.has(_FEATURES, key)]
        compute.map(self.path, missing, "Computing features")
        return len(missing)

    def path(self, record: Record) -> Path:
        """Return the array's file, which is made if need be."""

        def write(folder: Path) -> None:
            frames = ComputedFrames(record.open(self._data), self.preprocessing)
            write_values(folder / _FRAMES_FILE, map(frames.block, range(frames.n_blocks)))

        return self._cache.get(_FEATURES, self.key(record), write) / _FRAMES_FILE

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


# A store of each seizure's signal, from which its windows are computed as they are read.
#
# Overlapping windows are many times the size of their signal, and a search tries a hundred kinds.

_SEIZURES = "seizures"
_ENCODED = "encoded"
_VALUES_FILE = "values.f32"


class Encoder(Protocol):
    """A fixed map from windows to rows, so costly that its results are worth storing."""

    digest: str
    width: int

    def __call__(self, windows: np.ndarray) -> np.ndarray: ...


class SeizureStore:
    """Arrays are keyed by the signal's content, the span, the montage, rate, filter and code."""

    def __init__(self, preprocessing: Preprocessing, data: Path, cache: Cache) -> None:
        self.preprocessing, self._data, self._cache = preprocessing, data, cache
        code = code_digest("signals", "features")
        taps = preprocessing.features.taps()
        reading = (preprocessing.features.sfreq, None if taps is None else taps.round(9).tolist())
        self.digest = digest(preprocessing.montage.dump(), reading, code)
        self._windowing = digest(
            preprocessing.features.dump(), preprocessing.window_frames, preprocessing.overlap
        )
        self.shape = preprocessing.window_shape
        """Of one window."""

    def key(self, seizure: Seizure) -> str:
        return digest(seizure.record.digest, seizure.span, self.digest)

    def excerpt(self, seizure: Seizure) -> Excerpt:
        return Excerpt(self.preprocessing, seizure.record.timeline, seizure.span)

    def fill(self, seizures: Sequence[Seizure], compute: Compute) -> int:
        """Read the seizures that are missing or damaged, and return how many those were."""
        missing: dict[str, list[Seizure]] = {}
        for seizure in seizures:
            if not self._is_whole(seizure):
                missing.setdefault(seizure.record.id, []).append(seizure)
        compute.map(self._write, list(missing.values()), "Reading seizures")
        return sum(map(len, missing.values()))

    def windows(self, seizure: Seizure, picks: np.ndarray, length: int = 1) -> np.ndarray:
        """Return some of a seizure's windows, each `length` times as long."""
        if not self._is_whole(seizure):
            self._write([seizure])
        excerpt = self.excerpt(seizure)
        signal = mapped(self._file(seizure)).reshape(-1, excerpt.samples)
        return excerpt.windows(signal, picks, length)

    def encoded(self, seizure: Seizure, encoder: Encoder) -> np.ndarray:
        """Return a row for each scored window. The encoder runs only the first time."""

        def write(folder: Path) -> None:
            batches = self.excerpt(seizure).batches
            write_values(
                folder / _VALUES_FILE, (encoder(self.windows(seizure, one)) for one in batches)
            )

        folder = self._cache.get(_ENCODED, self._encoded_key(seizure, encoder), write)
        return mapped(folder / _VALUES_FILE).reshape(-1, encoder.width)

    def is_encoded(self, seizure: Seizure, encoder: Encoder) -> bool:
        return self._cache.has(_ENCODED, self._encoded_key(seizure, encoder))

    def _encoded_key(self, seizure: Seizure, encoder: Encoder) -> str:
        return digest(self.key(seizure), self._windowing, encoder.digest)

    def _file(self, seizure: Seizure) -> Path:
        return self._cache.path(_SEIZURES, self.key(seizure)) / _VALUES_FILE

    def _is_whole(self, seizure: Seizure) -> bool:
        return self._cache.has(_SEIZURES, self.key(seizure))

    def _write(self, seizures: Sequence[Seizure]) -> None:
        """Write seizures of one recording, which is opened and checked once."""
        recording = seizures[0].record.open(self._data)
        for seizure in seizures:
            signal = self.excerpt(seizure).read(recording)
            self._cache.get(_SEIZURES, self.key(seizure), partial(_save, signal))


def _save(signal: np.ndarray, folder: Path) -> None:
    write_values(folder / _VALUES_FILE, [signal])
