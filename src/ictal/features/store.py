"""Caches of preprocessed signal: a float32 array on disk for each recording or seizure."""

import io
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Protocol

import numpy as np

from ictal.core.cache import Cache
from ictal.core.digest import code_digest, digest
from ictal.core.messages import IctalError, progress
from ictal.core.parallel import Compute, is_dask_task
from ictal.core.settings import components_digest
from ictal.core.threads import Threads, on_cores
from ictal.dataset.classes import Seizure
from ictal.dataset.records import Record
from ictal.features.preprocessing import ComputedFrames, Excerpt, Frames, Preprocessing

_FEATURES = "features"
_SEIZURES = "seizures"
_ENCODED = "encoded"
_FRAMES_FILE = "frames.f32"
_VALUES_FILE = "values.f32"
_MOST_MAPS = 128  # Each holds a file descriptor, and some systems allow only 256.

_Requests = Iterable[tuple[int, np.ndarray]]
"""Pairs of an offset into a file, counted in values, and a flat array to fill from there."""
Reader = Callable[[_Requests], None]


class FeatureStore:
    """Caches each recording's frames, as an array of shape (frames, channels, features).

    An array is keyed by the signal's content, the montage, the features and their code. `data` is
    the folder that the records' paths are relative to.
    """

    def __init__(self, preprocessing: Preprocessing, data: Path, cache: Cache) -> None:
        self.preprocessing, self._data, self._cache = preprocessing, data, cache
        self._frame_shape = preprocessing.frame_shape
        code = _code_of(preprocessing)
        self.digest = digest(preprocessing.montage.dump(), preprocessing.features.dump(), code)

    def beside(self, preprocessing: Preprocessing) -> "FeatureStore":
        """Return a store of the same recordings, in the same cache, with other preprocessing."""
        return FeatureStore(preprocessing, self._data, self._cache)

    def key(self, record: Record) -> str:
        """Return the cache key of a record's array."""
        return digest(record.digest, self.digest)

    def fill(self, records: Sequence[Record], compute: Compute) -> int:
        """Compute the arrays that are missing or damaged, and return how many those were."""
        keyed = {self.key(record): record for record in records}
        missing = [record for key, record in keyed.items() if not self._cache.has(_FEATURES, key)]
        long, rest = compute.long_ones_apart(missing, lambda record: record.timeline.duration_s)
        for record in long:
            with on_cores(compute.cores) as threads, progress(1, f"Reading {record.id}") as advance:
                self.path(record, threads, advance)
        compute.map(self.path, rest, "Computing features")
        return len(missing)

    def path(
        self,
        record: Record,
        threads: Threads | None = None,
        advance: Callable[[float], None] | None = None,
    ) -> Path:
        """Return the file of a record's array, computing it first if it is missing or damaged."""

        def write(folder: Path) -> None:
            frames = ComputedFrames(record.open(self._data), self.preprocessing, threads, advance)
            _write_values(folder / _FRAMES_FILE, frames.blocks())

        return self._cache.get(_FEATURES, self.key(record), write) / _FRAMES_FILE

    def open(self, path: Path) -> np.ndarray:
        """Map a file that `path` returned, read-only, as (frames, channels, features)."""
        return _memory_map(path).reshape(-1, *self._frame_shape)

    def sliced(self, path: Path) -> Frames:
        """Return such a file's frames for one pass through them, which keeps none in memory."""
        return _StoredFrames(path, self._frame_shape)


@dataclass(frozen=True)
class _StoredFrames:
    path: Path
    shape: tuple[int, ...]

    def __getitem__(self, rows: slice) -> np.ndarray:
        out = np.empty((rows.stop - rows.start, *self.shape), "<f4")
        _read_from_file(self.path, [(int(rows.start) * math.prod(self.shape), out.reshape(-1))])
        return out


def _write_values(path: Path, blocks: Iterable[np.ndarray]) -> None:
    with path.open("wb") as file:
        file.writelines(block.astype("<f4", copy=False).tobytes() for block in blocks)


def readers(paths: Sequence[Path]) -> list[Reader]:
    """Return, for each of the store's files, a function that fills arrays from offsets in it.

    They serve windows that are scattered over many recordings. Copying from a memory map is
    fastest, but only so many maps can stay open, so with more files they read instead. They read
    on Dask too, where mapped pages would count against the worker's memory limit.
    """
    if len(paths) > _MOST_MAPS or is_dask_task():
        return [partial(_read_from_file, path) for path in paths]
    return [partial(_copy_from_map, path, path.stat().st_ino) for path in paths]


def _copy_from_map(path: Path, inode: int, requests: _Requests) -> None:
    values = _cached_map(path, inode)
    for first, row in requests:
        row[:] = values[first : first + len(row)]


def _read_from_file(path: Path, requests: _Requests) -> None:
    with io.FileIO(path) as file:
        for first, row in requests:
            file.seek(first * row.itemsize)
            if file.readinto(row.data) != row.nbytes:
                raise IctalError(f"{path} was cut short while in use. Run `dvc repro` again.")


def _memory_map(path: Path) -> np.ndarray:
    # The inode is part of the key, since another process may have replaced a damaged file.
    return (_cached_map.__wrapped__ if is_dask_task() else _cached_map)(path, path.stat().st_ino)


@lru_cache(maxsize=_MOST_MAPS)
def _cached_map(path: Path, inode: int) -> np.ndarray:
    return np.asarray(np.memmap(path, "<f4", "r"))


def close_maps() -> None:
    """Let go of every stored array, since a file that is mapped keeps its space when deleted."""
    _cached_map.cache_clear()


class Encoder(Protocol):
    """A fixed map from windows to vectors, so slow that its results are worth caching."""

    digest: str
    """Identifies its weights, settings and code."""
    width: int
    """The length of each vector."""

    def __call__(self, windows: np.ndarray) -> np.ndarray:
        """Map (n, frames, channels, features) to (n, width)."""


class SeizureStore:
    """Caches each seizure's signal, and computes its windows from that as they are read.

    Windows are not stored, since overlapping ones are many times the size of their signal, and a
    search may try a hundred kinds. A signal is keyed by the recording's content, the span, the
    montage, the sampling rate, the filter and the code.
    """

    def __init__(self, preprocessing: Preprocessing, data: Path, cache: Cache) -> None:
        self.preprocessing, self._data, self._cache = preprocessing, data, cache
        code = _code_of(preprocessing)
        taps = preprocessing.features.taps()
        reading = (preprocessing.features.sfreq, None if taps is None else taps.round(9).tolist())
        self.digest = digest(preprocessing.montage.dump(), reading, code)
        self._windowing = digest(
            preprocessing.features.dump(), preprocessing.window_frames, preprocessing.overlap
        )
        self.shape = preprocessing.window_shape
        """The shape of one window, (frames, channels, features)."""

    def key(self, seizure: Seizure) -> str:
        """Return the cache key of a seizure's signal."""
        return digest(seizure.record.digest, seizure.span, self.digest)

    def excerpt(self, seizure: Seizure) -> Excerpt:
        """Return the layout of a seizure's windows. This reads no signal."""
        return Excerpt(self.preprocessing, seizure.record.timeline, seizure.span)

    def fill(self, seizures: Sequence[Seizure], compute: Compute) -> int:
        """Read the seizures that are missing or damaged, and return how many those were."""
        missing: dict[str, list[Seizure]] = {}
        for seizure in seizures:
            if not self._is_stored(seizure):
                missing.setdefault(seizure.record.id, []).append(seizure)
        compute.map(self._write, list(missing.values()), "Reading seizures")
        return sum(map(len, missing.values()))

    def windows(self, seizure: Seizure, picks: np.ndarray, length: int = 1) -> np.ndarray:
        """Compute the windows `picks` of a seizure, shape (n, frames, channels, features).

        With `length` above 1, each is extended to that many consecutive windows.
        """
        if not self._is_stored(seizure):
            self._write([seizure])
        excerpt = self.excerpt(seizure)
        signal = _memory_map(self._file(seizure)).reshape(-1, excerpt.samples)
        return excerpt.windows(signal, picks, length)

    def encoded(self, seizure: Seizure, encoder: Encoder) -> np.ndarray:
        """Return the encoding of each scored window, shape (windows, width). It is cached."""

        def write(folder: Path) -> None:
            batches = self.excerpt(seizure).batches
            _write_values(
                folder / _VALUES_FILE, (encoder(self.windows(seizure, one)) for one in batches)
            )

        folder = self._cache.get(_ENCODED, self._encoded_key(seizure, encoder), write)
        return _memory_map(folder / _VALUES_FILE).reshape(-1, encoder.width)

    def is_encoded(self, seizure: Seizure, encoder: Encoder) -> bool:
        """Return whether the result of `encoded` is already in the cache."""
        return self._cache.has(_ENCODED, self._encoded_key(seizure, encoder))

    def _encoded_key(self, seizure: Seizure, encoder: Encoder) -> str:
        return digest(self.key(seizure), self._windowing, encoder.digest)

    def _file(self, seizure: Seizure) -> Path:
        return self._cache.path(_SEIZURES, self.key(seizure)) / _VALUES_FILE

    def _is_stored(self, seizure: Seizure) -> bool:
        return self._cache.has(_SEIZURES, self.key(seizure))

    def _write(self, seizures: Sequence[Seizure]) -> None:
        """Write seizures of one recording, which is opened and checked once."""
        recording = seizures[0].record.open(self._data)
        for seizure in seizures:
            signal = self.excerpt(seizure).read(recording)
            self._cache.get(_SEIZURES, self.key(seizure), partial(_save_signal, signal))


def _save_signal(signal: np.ndarray, folder: Path) -> None:
    _write_values(folder / _VALUES_FILE, [signal])


def _code_of(preprocessing: Preprocessing) -> list[str]:
    """Digest the code behind a stored array: this module's, the montage's and the features'."""
    return [code_digest(__name__), components_digest(preprocessing.montage, preprocessing.features)]
