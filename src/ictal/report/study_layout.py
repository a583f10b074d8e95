"""What a study's report is made from."""

import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ictal.report.markdown import Results


class Scored(NamedTuple):
    """A cell's events, by one scorer."""

    figures: Mapping[str, Any]
    counts: np.ndarray
    """Each patient's."""
    by_onset: Mapping[str, Any]
    curves: Mapping[str, Any]
    thresholds: Sequence[Mapping[str, Any]]
    """Each fold's."""


class Entry(NamedTuple):
    """One place in a table."""

    cell: str
    results: Mapping[str, Any] | None
    published: Sequence[float] | None
    """The value, and its deviation if one was given."""
    scored: Scored | None

    @property
    def unconverged(self) -> bool:
        return bool(self.results and self.results["cell"]["unconverged"])

    def spread(self, metric: str) -> Sequence[float] | None:
        """Our mean and deviation over the folds."""
        metrics = self.results["cv"]["metrics"] if self.results else {}
        mean = metrics.get(f"{metric}_fold_mean")
        return None if mean is None else (mean, metrics[f"{metric}_fold_sd"])


@dataclass(frozen=True)
class Grid:
    key: str
    title: str
    metrics: Sequence[str]
    row_axes: Sequence[str]
    fixed: Mapping[str, str]
    rows: Mapping[tuple[str, ...], Mapping[str, Entry]]
    """By the row's levels, and then by the column's."""
    summarise: Sequence[str]
    chosen_from: str | None
    """The title of the table whose best rows these are."""
    published: Mapping[str, Any]
    """The paper's `note`, and any `rows` and `columns` that are shown apart, under a `lead`."""
    scorer: str | None
    """If given, the table shows its counts in place of the metrics."""

    @property
    def metric(self) -> str:
        return self.metrics[0]

    @property
    def columns(self) -> list[str]:
        return list(next(iter(self.rows.values()), ()))

    @property
    def entries(self) -> list[Entry]:
        return [entry for row in self.rows.values() for entry in row.values()]

    @property
    def lines(self) -> dict[str, Entry]:
        """Each entry by the names of its levels, column by column."""
        return {
            ", ".join([column] * (len(self.columns) > 1) + list(levels)): row[column]
            for column in self.columns
            for levels, row in self.rows.items()
        }

    @property
    def has_figures(self) -> bool:
        return any(entry.scored or entry.spread(self.metric) for entry in self.entries)

    @property
    def data(self) -> str:
        """The data and the splits behind its cells."""
        parts = [entry.results["cv"] for entry in self.entries if entry.results]
        splits = " and ".join(dict.fromkeys(part["split"] for part in parts))
        return f"{parts[0]['data']['corpus']}, {splits}" if parts else "none"

    def means(self, axis: str, metric: str) -> dict[str, dict[str, float]]:
        """For each series, the mean of its cells at each level of an axis that is summarised."""
        found: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for row, entries in self.rows.items():
            levels = dict(zip(self.row_axes, row, strict=True))
            others = [levels[own] for own in self.row_axes if own not in self.summarise]
            for column, entry in entries.items():
                if spread := entry.spread(metric):
                    found[", ".join([*others, column])][levels[axis]].append(spread[0])
        return {
            series: {level: statistics.mean(values) for level, values in by_level.items()}
            for series, by_level in found.items()
        }

    def levels(self, axis: str) -> list[str]:
        return list(dict.fromkeys(row[self.row_axes.index(axis)] for row in self.rows))


@dataclass(frozen=True)
class WriteUp:
    name: str
    paper: Mapping[str, Any]
    """Empty for a study of the user's own."""
    grids: Sequence[Grid]
    cells: Results
    histories: Mapping[str, Sequence[Mapping[str, Sequence[float]]]]
    """Each cell's curves, fold by fold."""
    embeddings: Mapping[str, Mapping[str, Any]]
    """Of the cells that have one, in their first fold that does."""
    reasons: Mapping[str, str]
    """Why each of the other cells has no results."""
    winner: Mapping[str, Any]
    headline: str
    chosen_on: str
    """The metric."""
    targets: Sequence[str]
    fitted: Sequence[str]
    """Why settings were changed to suit the corpus."""
    clip_s: int
    seizure_types: Mapping[str, Sequence[int]]
    clips: Mapping[str, Sequence[int]]
    changes: Sequence[Sequence[Any]]

    @property
    def listed(self) -> list[str]:
        """The cells that ran, less those that only a summarised table has."""
        shown = {entry.cell for grid in self.grids if not grid.summarise for entry in grid.entries}
        return [name for name in self.cells if name in shown]

    @property
    def shows_confusion(self) -> bool:
        return "classes" in (cv := self.winner["cv"]) or "second_accuracy" in cv["metrics"]

    @property
    def curves(self) -> dict[str, Sequence[Mapping[str, Sequence[float]]]]:
        return {name: self.histories[name] for name in self.listed if self.histories[name][0]}
