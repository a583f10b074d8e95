"""How a table of a study is declared."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, field_validator

from ictal.core.errors import suggest
from ictal.core.settings import Settings
from ictal.experiments.experiment import Metric
from ictal.scoring.scorers import SCORERS


class Best(Settings):
    """Rows that follow from another table's results. A row ranks by its best cell's fold mean."""

    of: str
    """That table. It must have the same `rows`, and no `best` of its own."""
    rows: int = Field(4, ge=1)
    """How many to take."""
    per: str | None = None
    """One of the row axes. That many are then taken for each of its levels."""


class Table(Settings):
    """A table of a study. It has a cell for each crossing of its axes' levels."""

    title: str
    """Its heading in the report."""
    rows: tuple[str, ...] = Field(min_length=1)
    """The axes that run down it."""
    columns: str | None = None
    """The axis that runs across it."""
    fixed: dict[str, str] = Field(default_factory=dict)
    """A level for other axes, which holds throughout. An axis that is not named does nothing."""
    only: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """For some of its axes, the levels that are run. The default is all."""
    best: Best | None = None
    """Run only the rows that did best in another table."""
    metric: Metric | None = None
    """What is shown, as the mean and deviation over the folds. The default is `auroc`, or
    `weighted_f1` for `seizure-type`."""
    also: tuple[Metric, ...] = ()
    """Further metrics, each shown in a table of its own."""
    summarise: tuple[str, ...] = ()
    """For a large grid: show the mean at each level of these row axes, in place of every cell."""
    scorer: Literal[*SCORERS] | None = None  # type: ignore[valid-type]
    """For detection: show this scorer's counts and its curves by threshold, in place of metrics."""

    @field_validator("rows", "also", "summarise", mode="before")
    @classmethod
    def _allow_one(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given

    @property
    def axes(self) -> list[str]:
        return [*self.rows, *filter(None, [self.columns])]

    def check(self, axes: Mapping[str, Mapping[str, Any]], tables: Mapping[str, "Table"]) -> None:
        """Raise a ValueError whose message follows on from the table's key."""
        named = [*self.axes, *self.fixed]
        for axis in named:
            _need(axis, [name for name in axes if axes[name]], "", "axis")
            if named.count(axis) > 1:
                raise ValueError(f" names the axis {axis} twice. Remove one.")
        for axis, level in self.fixed.items():
            _need(level, axes[axis], f".fixed.{axis}", "level")
        for axis, levels in self.only.items():
            _need(axis, self.axes, ".only", "axis")
            for level in levels:
                _need(level, axes[axis], f".only.{axis}", "level")
        if self.scorer and (self.metric or self.also or self.summarise):
            raise ValueError(" has a scorer, so it takes no metric, also or summarise.")
        for axis in self.summarise:
            _need(axis, self.rows, ".summarise", "row axis")
        if best := self.best:
            sources = [k for k, one in tables.items() if not one.best and one.rows == self.rows]
            _need(best.of, sources, ".best.of", "first-step table with these rows called")
            if best.per:
                _need(best.per, self.rows, ".best.per", "row axis")

    def best_rows(self, merits: Mapping[tuple[str, ...], float]) -> list[tuple[str, ...]]:
        """Pick from the other table's rows, best first. Their names settle a tie."""
        assert self.best
        groups: dict[str | None, list[tuple[str, ...]]] = {}
        for row in merits:
            levels = dict(zip(self.rows, row, strict=True))
            if all(level in (self.only.get(axis) or [level]) for axis, level in levels.items()):
                groups.setdefault(levels.get(self.best.per or ""), []).append(row)
        ranked = (sorted(rows, key=lambda row: (-merits[row], row)) for rows in groups.values())
        return [row for rows in ranked for row in rows[: self.best.rows]]


def _need(name: str, known: Any, key: str, kind: str) -> None:
    if name not in known:
        raise ValueError(f"{key}: no {kind} {name!r}. {suggest(name, known)}")
