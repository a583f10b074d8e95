"""One table of a study, in Markdown."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from ictal.core.errors import some
from ictal.report.captions import BASELINES, LABELS, OPTIMISTIC
from ictal.report.markdown import bullets, figure, table, text
from ictal.report.study_events import count_changes, count_notes, counts
from ictal.report.study_layout import Entry, Grid
from ictal.scoring.metrics import CLASSIFYING
from ictal.scoring.tallies import difference

_MARK = "†"
_UNCONVERGED = f'{_MARK} had not converged, so more epochs may change it. See "Every cell" for why.'
_OVER_FOLDS = "the mean ± the sample deviation over the folds."
_WINDOW_NOTES = {
    "capped_at": "a fold trained on only {} of its windows, as the sampler and training.max_gb "
    "allow. That can hide what shorter windows, more overlap or more features would bring.",
    "too_short": "some seizures ({}) are too short for a window. They are scored, not trained on.",
}


def grid_blocks(grid: Grid, reasons: Mapping[str, str]) -> list[str]:
    """`reasons` say why cells have no results."""
    if not grid.rows:
        return [text(f'No row of "{grid.chosen_from}" has a figure, so none was chosen.')]
    levels = ", ".join(f"{axis} is {level}" for axis, level in grid.fixed.items())
    fixed = f" Throughout, {levels}." if levels else ""
    blocks = [text(f"Data: {grid.data}.{fixed} {grid.published.get('note', '')}")]
    if grid.scorer:
        blocks += [*counts(grid, _MARK), *_published(grid)]
    elif len(grid.columns) == 1 < len(grid.metrics) and not grid.summarise:
        blocks += [*_metrics_across(grid), *_published(grid)]
    else:
        for metric in grid.metrics:
            blocks += (_summary if grid.summarise else _every_cell)(grid, metric)
            blocks += _published(grid) if metric == grid.metric else []
    blocks.append(bullets(dict.fromkeys(_notes(grid, reasons))))
    return blocks + ([] if grid.summarise or grid.chosen_from else _paired(grid))


def _spread(values: Sequence[float] | None) -> str:
    return " ± ".join(map(figure, values)) if values else ""


def _ours(metric: str, entry: Entry) -> str:
    return (_spread(entry.spread(metric)) or "n/a") + f" {_MARK}" * entry.unconverged


def _metrics_across(grid: Grid) -> list[str]:
    header = [*grid.row_axes, *(LABELS[metric] for metric in grid.metrics)]
    rows = [
        [*levels, *(_ours(metric, entry) for metric in grid.metrics)]
        for levels, entry in zip(grid.rows, grid.entries, strict=True)
    ]
    lead = f"Each is {_OVER_FOLDS}"
    return [lead + _baselines(grid, grid.metric), table(header, rows)]


def _every_cell(grid: Grid, metric: str) -> list[str]:
    ours = partial(_ours, metric)
    columns = grid.columns
    header = [*grid.row_axes, *columns]
    rows = [[*levels, *map(ours, row.values())] for levels, row in grid.rows.items()]
    if metric == grid.metric and any(entry.published for entry in grid.entries):
        header += [f"published, {one}" if len(columns) > 1 else "published" for one in columns]
        for cells, row in zip(rows, grid.rows.values(), strict=True):
            cells += [_spread(entry.published) for entry in row.values()]
    lead = f"{LABELS[metric]}, as {_OVER_FOLDS}"
    return [lead + _baselines(grid, metric), table(header, rows)]


def _baselines(grid: Grid, metric: str) -> str:
    """Those of each split. Windows differ between cells, so a baseline may be a range."""
    if metric == "second_accuracy" and (ran := [e.results for e in grid.entries if e.results]):
        seconds = np.sum([row["seconds"] for row in ran[0]["cv"]["patients"].values()], axis=0)
        calm = seconds[2:].sum() / seconds.sum()
        return f" Always giving the commoner class has an accuracy of {max(calm, 1 - calm):.3f}."
    if metric not in CLASSIFYING.metrics:
        return ""
    by_split: dict[str, list[Entry]] = {}
    for entry in grid.entries:
        if entry.results and entry.spread(metric):
            by_split.setdefault(entry.results["cv"]["split"], []).append(entry)
    said = ""
    for split, entries in by_split.items():
        means = {
            name: [own[0] for entry in entries if (own := entry.spread(f"{metric}_{name}"))]
            for name in BASELINES
        }
        both = ", ".join(f"{name} {_range(own, figure)}" for name, own in means.items())
        said += f" Baselines in {split}: {both}."
    return said


def _range(values: Sequence[float], show: Callable[[float], str] = str) -> str:
    return " to ".join(dict.fromkeys(map(show, (min(values), max(values)))))


def _summary(grid: Grid, metric: str) -> list[str]:
    means = {axis: grid.means(axis, metric) for axis in grid.summarise}
    rows = [
        [axis, level, *(figure(own.get(level)) for own in by_series.values())]
        for axis, by_series in means.items()
        for level in grid.levels(axis)
    ]
    lead = f"{LABELS[metric]}, as the mean over the folds and over the cells that have each level."
    return [lead + _baselines(grid, metric), table(["", "", *means[grid.summarise[0]]], rows)]


def _published(grid: Grid) -> list[str]:
    if "rows" not in grid.published:
        return []
    count, columns = len(grid.published["columns"]), grid.published["columns"]
    rows = [[*row[:-count], *map(figure, row[-count:])] for row in grid.published["rows"]]
    axes = [*(() if grid.scorer else grid.row_axes), *[""] * len(rows[0])][: len(rows[0]) - count]
    lead = grid.published.get("lead", "Published, for the rows that did best on the paper's data:")
    return [lead, table([*axes, *columns], rows)]


def _notes(grid: Grid, reasons: Mapping[str, str]) -> Iterator[str]:
    absent = {entry.cell: reasons[entry.cell] for entry in grid.entries if entry.results is None}
    for reason in absent.values():
        names = [name for name in absent if absent[name] == reason]
        yield f"{some(names, 2)} {'are' if names[1:] else 'is'} n/a: {reason}"
    ran = [(entry, entry.results) for entry in grid.entries if entry.results]
    yield from count_notes(grid)
    for entry, results in () if grid.scorer else ran:
        for metric in (metric for metric in grid.metrics if entry.spread(metric) is None):
            reason = results["cv"]["notes"].get(metric, "it is undefined in a fold")
            yield f"{LABELS[metric]} is n/a, since {reason}."
    windows = [results["cv"].get("windows", {}) for _, results in ran]
    for key, note in _WINDOW_NOTES.items():
        if sizes := [own[key] for own in windows if own.get(key)]:
            yield f"In {len(sizes)} of these {len(ran)} cells, {note.format(_range(sizes))}"
    if grid.chosen_from:
        yield f'The rows are the best of "{grid.chosen_from}" on these folds, so optimistic.'
    elif tuned := [entry.cell for entry, results in ran if results["optimistic"]]:
        yield f"{some(tuned, 3)}: {OPTIMISTIC}."
    if any(results["cv"].get("leaky") for _, results in ran):
        yield "Leaky folds train and score on the same people. They say nothing of a new patient."
    if not grid.summarise and any(entry.unconverged for entry in grid.entries):
        yield _UNCONVERGED


def _paired(grid: Grid) -> list[str]:
    header, *rows = (count_changes if grid.scorer else _changes)(grid)
    lead = (
        "The change in the pooled figure, on the same patients. An interval that holds 0 may be "
        "noise, and none covers the noise of another seed."
    )
    return [lead, table(header, rows)] if rows else []


def _changes(grid: Grid) -> list[list[str]]:
    """A header, and then each later column less the first."""

    def change(new: Entry, old: Entry) -> str:
        if not (
            new.results and old.results and new.spread(grid.metric) and old.spread(grid.metric)
        ):
            return "n/a"
        return figure(*difference(new.results["cv"], old.results["cv"], grid.metric), "+")

    first, *later = grid.columns
    changes = {
        levels: [change(row[column], row[first]) for column in later]
        for levels, row in grid.rows.items()
    }
    header = [*grid.row_axes, *(f"{column} less {first}" for column in later)]
    known = any(found != "n/a" for row in changes.values() for found in row)
    return [header, *([*levels, *row] for levels, row in changes.items() if known)]
