"""Leaky folds over windows. Each recording's windows are dealt into lots, which folds then name."""

import re
from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np

from ictal.core.digest import seed_from
from ictal.signals.timeline import Timeline

_NAME = "lot {} of {}, in windows of {} s"


class Lots(NamedTuple):
    """Some of the lots into which windows are dealt."""

    kept: tuple[int, ...]
    total: int
    stride_s: int

    @property
    def names(self) -> list[str]:
        return [_NAME.format(lot, self.total, self.stride_s) for lot in self.kept]

    @classmethod
    def named(cls, names: Collection[str]) -> Self | None:
        """Read `names` back. Those of patients give None."""
        matches = (re.fullmatch(_NAME.format(*[r"(\d+)"] * 3), name) for name in names)
        if not (found := sorted(tuple(map(int, match.groups())) for match in matches if match)):
            return None
        return cls(tuple(own[0] for own in found), *found[0][1:])

    def mask(self, timeline: Timeline, salt: str) -> np.ndarray:
        """Flag the seconds of these lots."""
        window = np.cumsum(timeline.locate(np.arange(len(timeline)))[1] % self.stride_s == 0) - 1
        lots = np.random.default_rng(seed_from(salt)).integers(self.total, size=window[-1] + 1)
        return np.isin(lots[window], self.kept)
