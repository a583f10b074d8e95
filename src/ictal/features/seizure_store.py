"""A store of each seizure's signal, from which its windows are computed as they are read.

Overlapping windows are many times the size of their signal, and a search tries a hundred kinds.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np

from ictal.core.cache import Cache
from ictal.core.compute import Compute
from ictal.core.digest import code_digest, digest
from ictal.dataset.classes import Seizure
from ictal.features.excerpts import Excerpt
from ictal.features.frontend import FrontEnd
from ictal.features.store import mapped, write_values

_KIND = "seizures"
_ENCODED = "encoded"
_FILE = "values.f32"


class Encoder(Protocol):
    """A fixed map from windows to rows, so costly that its results are worth storing."""

    digest: str
    width: int

    def __call__(self, windows: np.ndarray) -> np.ndarray: ...


class SeizureStore:
    """Arrays are keyed by the signal's content, the span, the montage, rate, filter and code."""

    def __init__(self, front: FrontEnd, data: Path, cache: Cache) -> None:
        self.front, self._data, self._cache = front, data, cache
        code = code_digest("signals", "features")
        taps = front.features.taps()
        reading = (front.features.sfreq, None if taps is None else taps.round(9).tolist())
        self.digest = digest(front.montage.dump(), reading, code)
        self._windowing = digest(front.features.dump(), front.window_frames, front.overlap)
        self.shape = front.window_shape
        """Of one window."""

    def key(self, seizure: Seizure) -> str:
        return digest(seizure.record.digest, seizure.span, self.digest)

    def excerpt(self, seizure: Seizure) -> Excerpt:
        return Excerpt(self.front, seizure.record.timeline, seizure.span)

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
            write_values(folder / _FILE, (encoder(self.windows(seizure, one)) for one in batches))

        folder = self._cache.get(_ENCODED, self._encoded_key(seizure, encoder), write)
        return mapped(folder / _FILE).reshape(-1, encoder.width)

    def is_encoded(self, seizure: Seizure, encoder: Encoder) -> bool:
        return self._cache.has(_ENCODED, self._encoded_key(seizure, encoder))

    def _encoded_key(self, seizure: Seizure, encoder: Encoder) -> str:
        return digest(self.key(seizure), self._windowing, encoder.digest)

    def _file(self, seizure: Seizure) -> Path:
        return self._cache.path(_KIND, self.key(seizure)) / _FILE

    def _is_whole(self, seizure: Seizure) -> bool:
        return self._cache.has(_KIND, self.key(seizure))

    def _write(self, seizures: Sequence[Seizure]) -> None:
        """Write seizures of one recording, which is opened and checked once."""
        recording = seizures[0].record.open(self._data)
        for seizure in seizures:
            signal = self.excerpt(seizure).read(recording)
            self._cache.get(_KIND, self.key(seizure), partial(_save, signal))


def _save(signal: np.ndarray, folder: Path) -> None:
    write_values(folder / _FILE, [signal])
