"""Deriving a wanted channel from those that were recorded.

Each EEG channel is a known difference between two points: electrodes, or a reference. So a pair
can be derived whenever a chain of channels joins its two electrodes. That one rule covers
referential recordings, pairs stored the other way round, and one bipolar montage from another.
"""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ictal.signals.channels import EARS, Channel, electrode
from ictal.signals.recording import Recording
from ictal.signals.resample import read_resampled

Terms = dict[int, float]
"""A weight for each recorded channel that is used."""


class Wiring:
    """The channels of one recording, as a graph. Of two with one name, the first is used."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._channels = channels
        self._edges: dict[str, list[tuple[str, int, float]]] = defaultdict(list)
        for index, channel in enumerate(channels):
            if channel.leads:
                plus, minus = channel.leads
                self._edges[plus].append((minus, index, 1.0))
                self._edges[minus].append((plus, index, -1.0))

    def terms(self, name: str) -> Terms | None:
        """Return how to make the electrode, pair or other channel called `name`, if one can."""
        plus, _, minus = name.partition("-")
        if electrode(plus) and electrode(minus):
            return self._difference(plus, minus)
        for wanted in (name, *(f"{name}-{ear}" for ear in EARS)):
            for index, channel in enumerate(self._channels):
                if channel.name.lower() == wanted.lower():
                    return {index: 1.0}
        return None

    def against_average(self, names: Sequence[str]) -> list[Terms | None]:
        """Derive each electrode against the mean of the largest set of them that is connected."""
        options = ([self._difference(name, anchor) for name in names] for anchor in names)
        offsets = max(options, key=lambda found: sum(terms is not None for terms in found))
        present = [terms for terms in offsets if terms is not None]
        mean: Terms = defaultdict(float)
        for terms in present:
            for index, weight in terms.items():
                mean[index] += weight / len(present)
        return [
            None if terms is None or not mean else {i: terms.get(i, 0) - mean[i] for i in mean}
            for terms in offsets
        ]

    def _difference(self, plus: str, minus: str) -> Terms | None:
        reached: dict[str, Terms] = {plus: {}}
        queue = deque([plus])
        while queue and minus not in reached:
            point = queue.popleft()
            for neighbour, index, sign in self._edges.get(point, ()):
                if neighbour not in reached:
                    reached[neighbour] = {**reached[point], index: sign}
                    queue.append(neighbour)
        return reached.get(minus)


@dataclass(frozen=True)
class Derivation:
    """A montage as it applies to one recording. `terms` is None for a masked channel."""

    names: Sequence[str]
    terms: Sequence[Terms | None]

    @property
    def present(self) -> np.ndarray:
        return np.array([terms is not None for terms in self.terms])

    @property
    def picks(self) -> list[int]:
        """The recorded channels that are used, in an order that does not depend on the file's."""
        return list(dict.fromkeys(index for terms in self.terms for index in terms or ()))

    def read(
        self, recording: Recording, sfreq: float, segment: int, start: int, stop: int
    ) -> np.ndarray:
        """Read the channels that are present at `sfreq`: shape (present, stop - start)."""
        picks = self.picks
        signal = read_resampled(recording, picks, sfreq, segment, start, stop)
        rows = dict(zip(picks, signal, strict=True))
        derived = [terms for terms in self.terms if terms is not None]
        out = np.zeros((len(derived), stop - start), np.float32)
        for row, terms in zip(out, derived, strict=True):
            for index, weight in terms.items():
                row += np.float32(weight) * rows[index]
        return out
