"""What a study's report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ictal.report.summary import Results


class Entry(NamedTuple):
    """One place in a table."""

    cell: str
    results: Mapping[str, Any] | None
    published: Sequence[float] | None
    """The value, and its deviation if one was given."""

    def spread(self, metric: str) -> Sequence[float] | None:
        """Our mean and deviation over the folds."""
        metrics = self.results["cv"]["metrics"] if self.results else {}
        mean = metrics.get(f"{metric}_fold_mean")
        return None if mean is None else (mean, metrics[f"{metric}_fold_sd"])


@dataclass(frozen=True)
class Grid:
    key: str
    title: str
    metric: str
    row_axes: Sequence[str]
    fixed: Mapping[str, str]
    rows: Mapping[tuple[str, ...], Mapping[str, Entry]]
    """By the row's levels, and then by the column's."""
    note: str

    @property
    def columns(self) -> list[str]:
        return list(next(iter(self.rows.values())))

    @property
    def entries(self) -> list[Entry]:
        return [entry for row in self.rows.values() for entry in row.values()]


@dataclass(frozen=True)
class WriteUp:
    name: str
    paper: Mapping[str, Any]
    """Empty for a study of the user's own."""
    grids: Sequence[Grid]
    cells: Results
    histories: Mapping[str, Sequence[Mapping[str, Sequence[float]]]]
    """Each cell's curves, fold by fold."""
    reasons: Mapping[str, str]
    """Why each of the other cells has no results."""
    winner: Mapping[str, Any]
    chosen_on: str
    """The metric."""
    targets: Sequence[str]
    fitted: Sequence[str]
    """Why settings were changed to suit the corpus."""
    clip_s: int
    seizure_types: Mapping[str, Sequence[int]]
    clips: Mapping[str, Sequence[int]]
    changes: Sequence[Sequence[Any]]
