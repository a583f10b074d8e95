"""`study.md`: a study's tables, with the published values beside ours."""

import math
from collections.abc import Iterator, Mapping, Sequence

from ictal.core.messages import some
from ictal.experiments.studies.papers import Paper
from ictal.experiments.studies.write_up import Change, Entry, Grid, ScoredEvents, WriteUp
from ictal.report.base import LABELS, with_interval
from ictal.report.detection import hits_of
from ictal.report.markdown import bullets, document, table, text, value_range
from ictal.report.summary import renderer_for
from ictal.scoring.bootstrap import difference
from ictal.scoring.events import event_differences
from ictal.scoring.results import (
    BASELINES,
    OPTIMISTIC,
    SMOKE,
    Metrics,
    caption,
    format_metric,
    marked,
)

_EMBEDDINGS = (
    "The outputs of both encoders after the first phase, for patients that they were not trained "
    "on. If the EEG teacher's features have transferred, seizure and background lie apart, and ECG "
    "and EEG lie together."
)
_ONE_OPERATING_POINT = (
    "At one operating point, in all corpora. These thresholds are chosen on the patients who are "
    "scored, so the figures are optimistic: they compare the cells, and a user would get those "
    "above. A figure is n/a if it takes flagging most of the background."
)
_MARK = "†"
_UNCONVERGED = f'{_MARK} had not converged, so more epochs may change it. See "Every cell" for why.'
_OVER_FOLDS = "the mean ± the sample standard deviation over the folds."
_EVENT_COLUMNS = {
    "precision": "Precision",
    "sensitivity": "Recall",
    "f1": "F1",
    "misses": "FN",
    "false_alarms": "FP",
    "hits": "TP",
    "fp_per_day": "FP per day",
}
_WITH_INTERVAL = ("sensitivity", "fp_per_day")
_WITH_DIFFERENCE = ("false_alarms", "fp_per_day", "sensitivity")
_ONSETS = ("focal", "generalised")


def study_report(study: WriteUp, pictures: str) -> str:
    """Write a study's report in Markdown. `pictures` is the plots' folder, relative to it."""
    cv, paper = study.winner.cv, study.paper
    renderer = renderer_for(cv)
    blocks = [f"# Study {text(study.name)}", f"**{SMOKE}**" * cv.smoke, *_opening(study)]
    for grid in study.grids:
        blocks += [f"## {text(grid.title)}", *_section(grid, study.reasons)]
        if grid.has_values:
            blocks.append(f"![{text(grid.title)}]({pictures}/table-{grid.key}.png)")
    blocks += ["## The winner", _winner(study), *renderer.winner_details(study.name, cv)]
    if renderer.study_shows_confusion(cv):
        blocks.append(f"![Confusion]({pictures}/confusion.png)")
    if study.embeddings:
        blocks += ["## The embeddings", _EMBEDDINGS, f"![Embeddings]({pictures}/embeddings.png)"]
    blocks += ["## Every cell", *_cells(study)]
    if study.learning_curves:
        blocks.append(f"![Training curves]({pictures}/training.png)")
    blocks += ["## The data", *_seizure_types(study, paper), *_clips(study, paper)]
    if paper:
        blocks += ["## Settings that differ from the paper's", *_changes(study.changes)]
    if paper and paper.departures:
        blocks += ["## Departures from the paper", bullets(paper.departures)]
    return document(*blocks)


def _opening(study: WriteUp) -> list[str]:
    renderer = renderer_for(cv := study.winner.cv)
    ours = f"{text(f'Task: {renderer.study_task(cv, study.targets)}.')} {renderer.about(cv)}"
    if any(grid.scorer for grid in study.grids):
        ours += " A table that names another scorer uses that one."
    remarks = [f"Adapted to the corpus: {reason}." for reason in study.adapted]
    remarks += renderer.study_remarks([one.cv for one in study.cells.values()])
    listed = bullets(dict.fromkeys(remarks))
    if not study.paper:
        return [ours, listed]
    return [
        text(f"After {study.paper.citation}."),
        f"**Ours.** {ours}",
        listed,
        f"**Published.** Data: {text(study.paper.data)}",
        "Where the data, the task or the settings differ, so will the metrics. Compare how the "
        "cells rank, rather than their values. The differences are listed at the end.",
    ]


def _winner(study: WriteUp) -> str:
    winner, metric = study.winner, study.task.primary_metric
    ineligible = "".join(f" A cell that {reason} cannot win." for reason in study.ineligible)
    chosen = " It was chosen on these folds, so that is optimistic." * winner.optimistic
    untested = f"It has no test metrics. {winner.no_test}"
    lines = [
        f"{study.winning_cell} is best by {study.chosen_on}, pooled over the folds. Cells that "
        f"miss a floor or ceiling of gate.rules come last.{ineligible}",
        "A smoke run is never registered."
        if winner.cv.smoke
        else "It represents the study in the registry and the gate, and in ictal detect "
        f"{study.task.cli_option} {study.name}.",
        _pooled(winner.cv, metric) + chosen,
        _pooled(winner.test, metric) if winner.test else untested,
    ]
    return bullets(lines)


def _pooled(found: Metrics, metric: str) -> str:
    if not found.data.seizures:
        return f"It has no {LABELS[metric]} on {caption(found)}. They had none of these seizures."
    baselines = ", ".join(
        f"{name} {format_metric(found.metrics[key])}"
        for name in BASELINES
        if (key := f"{metric}_{name}") in found.metrics
    )
    value = f"{LABELS[metric]}, pooled, is {with_interval(found, metric)} on {caption(found)}."
    return f"{value} Baselines: {baselines}." if baselines else value


def _cells(study: WriteUp) -> list[str]:
    cells, metric = {name: study.cells[name] for name in study.listed}, study.task.primary_metric
    splits = {"cv": f"{LABELS[metric]}, pooled"}
    if any(one.test for one in cells.values()):
        splits["test"] = "On test patients"
    rows = [
        [
            marked(name, one.cv),
            *(with_interval(one.splits.get(split), metric) for split in splits),
            f"no: {one.cell.unconverged}" if one.cell and one.cell.unconverged else "yes",
        ]
        for name, one in cells.items()
    ]
    count = f"{len(study.cells)} of {len(study.cells) + len(study.reasons)} cells ran."
    if len(cells) < len(study.cells):
        count += " Those that are only summarised above are in metrics.json and in MLflow."
    return [count, table(["Cell", *splits.values(), "Converged"], rows) if rows else ""]


def _seizure_types(study: WriteUp, paper: Paper | None) -> list[str]:
    ours, published = study.seizure_types, paper.seizure_types if paper else {}
    header = ["Type", "Seizures", "Seconds"]
    if published:
        header += ["Published seizures", "Published seconds"]
    rows = [
        [code, *ours.get(code, (0, 0)), *published.get(code, ("", ""))][: len(header)]
        for code in {**ours, **published}
    ]
    lead = "The seizures of all patients, by type. `sz` is a seizure whose type is not given."
    if study.targets and "sz" in ours:
        lead += " It does not count as a target."
    return [lead, table(header, rows)]


def _clips(study: WriteUp, paper: Paper | None) -> list[str]:
    if not study.clips:
        return []
    lead = f"The number of whole clips in each part of the data. Ours are {study.clip_s} s long."
    rows = [[f"Ours, {role}", *counts] for role, counts in study.clips.items()]
    if paper and paper.clips:
        lead += f" {paper.clips.note}"
        rows += [[f"Published, {role}", *counts] for role, counts in paper.clips.parts.items()]
    return [text(lead), table(["Part", "With a target", "With other seizures only", "All"], rows)]


def _changes(changes: Sequence[Change]) -> list[str]:
    if not changes:
        return ["None."]
    return [
        "`ictal init --full` uses the paper's settings. Where the paper gives none, it uses those "
        "in the departures below.",
        table(["Key", "With --full", "Ours", "Why"], changes),
    ]


def _section(grid: Grid, reasons: Mapping[str, str]) -> list[str]:
    """Write one table of the study, with its notes. `reasons` say why cells have no results."""
    if not grid.rows:
        return [text(f'No row of "{grid.chosen_from}" has a result, so none was chosen.')]
    levels = ", ".join(f"{axis} is {level}" for axis, level in grid.fixed.items())
    fixed = f" Throughout, {levels}." if levels else ""
    blocks = [text(f"Data: {grid.caption}.{fixed} {grid.published.note}")]
    if grid.scorer:
        blocks += [*_event_counts(grid), *_published(grid)]
    elif len(grid.columns) == 1 < len(grid.metrics) and not grid.summarise:
        blocks += [*_metrics_across(grid), *_published(grid)]
    else:
        for metric in grid.metrics:
            blocks += (_summarised if grid.summarise else _every_entry)(grid, metric)
            blocks += _published(grid) if metric == grid.metric else []
    blocks.append(bullets(dict.fromkeys(_notes(grid, reasons))))
    is_compared = not (grid.summarise or grid.chosen_from or grid.prevalence)
    return [*blocks, *(_differences(grid) if is_compared else []), *_at_one_operating_point(grid)]


def _at_one_operating_point(grid: Grid) -> Iterator[str]:
    """Compare the cells at the table's `recall` and at its `fp_per_day`, if it has them."""
    counts = {
        name: entry.events.by_threshold
        for name, entry in grid.named_entries.items()
        if entry.events and entry.events.by_threshold
    }
    if not counts:
        return
    figures = {}
    if grid.recall is not None:
        found = [own.false_alarms_at(grid.recall) for own in counts.values()]
        figures[f"FP at a recall of {grid.recall:g}"] = found, 0
    if grid.fp_per_day is not None:
        found = [own.recall_at(grid.fp_per_day) for own in counts.values()]
        figures[f"Recall at {grid.fp_per_day:g} FP per day"] = found, 3
    # With several columns, each cell is compared with the first of its row.
    step = len(grid.rows) if grid.columns[1:] and len(counts) == len(grid.entries) else 1
    columns: dict[str, list[str]] = {"": list(counts)}
    for title, (found, decimals) in figures.items():
        columns[title] = [one.written(decimals) for one in found]
        others = (one.minus(found[at % step]) for at, one in enumerate(found) if at >= step)
        first = grid.columns[0] if step > 1 else columns[""][0]
        columns[f"{title}, minus {first}"] = [""] * step + [
            d.written(decimals, "+") for d in others
        ]
    yield _ONE_OPERATING_POINT
    yield table(list(columns), list(zip(*columns.values(), strict=True)))


def _plus_minus(values: Sequence[float] | None) -> str:
    return " ± ".join(map(format_metric, values)) if values else ""


def _ours(entry: Entry, metric: str) -> str:
    return (_plus_minus(entry.mean_and_sd(metric)) or "n/a") + f" {_MARK}" * entry.unconverged


def _metrics_across(grid: Grid) -> list[str]:
    header = [*grid.row_axes, *(LABELS[metric] for metric in grid.metrics)]
    rows = [
        [*levels, *(_ours(entry, metric) for metric in grid.metrics)]
        for levels, entry in zip(grid.rows, grid.entries, strict=True)
    ]
    return [f"Each value is {_OVER_FOLDS}{_baselines(grid, grid.metric)}", table(header, rows)]


def _every_entry(grid: Grid, metric: str) -> list[str]:
    columns = grid.columns
    header = [*grid.row_axes, *columns]
    rows = [
        [*levels, *(_ours(entry, metric) for entry in row.values())]
        for levels, row in grid.rows.items()
    ]
    if metric == grid.metric and any(entry.published for entry in grid.entries):
        header += [f"published, {one}" if len(columns) > 1 else "published" for one in columns]
        for cells, row in zip(rows, grid.rows.values(), strict=True):
            cells += [_plus_minus(entry.published) for entry in row.values()]
    return [f"{LABELS[metric]}, as {_OVER_FOLDS}{_baselines(grid, metric)}", table(header, rows)]


def _baselines(grid: Grid, metric: str) -> str:
    """Give the baselines of each split. Cells differ in their windows, so one may be a range."""
    if grid.prevalence:
        return (
            f" It is weighted as if {grid.prevalence:.1%} of the seconds were seizures. Always "
            f"predicting background then gives {1 - grid.prevalence:.3f}."
        )
    for first in grid.results[:1]:
        if note := renderer_for(first.cv).baseline_note(first.cv, metric):
            return f" {note}"
    by_split: dict[str, dict[str, list[float]]] = {}
    for entry in grid.entries:
        for name in BASELINES:
            if entry.results and (found := entry.mean_and_sd(f"{metric}_{name}")):
                means = by_split.setdefault(entry.results.cv.split, {})
                means.setdefault(name, []).append(found[0])
    sentences = ""
    for split, means in by_split.items():
        ranges = (f"{name} {value_range(own, format_metric)}" for name, own in means.items())
        sentences += f" Baselines in {split}: {', '.join(ranges)}."
    return sentences


def _summarised(grid: Grid, metric: str) -> list[str]:
    means = {axis: grid.means(axis, metric) for axis in grid.summarise}
    rows = [
        [axis, level, *(format_metric(own.get(level)) for own in by_series.values())]
        for axis, by_series in means.items()
        for level in grid.levels(axis)
    ]
    lead = f"{LABELS[metric]}, as the mean over the folds and over the cells that have each level."
    return [lead + _baselines(grid, metric), table(["", "", *means[grid.summarise[0]]], rows)]


def _published(grid: Grid) -> list[str]:
    published = grid.published
    if not published.rows:
        return []
    labels = len(published.rows[0]) - len(published.columns)
    rows = [
        [
            *row[:labels],
            *(one if isinstance(one, str) else format_metric(one) for one in row[labels:]),
        ]
        for row in published.rows
    ]
    axes = [*(() if grid.scorer else grid.row_axes), *[""] * labels][:labels]
    return [published.lead, table([*axes, *published.columns], rows)]


def _event_counts(grid: Grid) -> list[str]:
    found = [entry.events for entry in grid.entries if entry.events]
    onsets = [kind for kind in _ONSETS if found and kind in found[0].by_onset]
    rows = []
    for name, entry in grid.named_entries.items():
        cells = ["n/a"] * (len(_EVENT_COLUMNS) + len(onsets))
        if own := entry.events:
            spans = {key: own.metrics.intervals[key] for key in _WITH_INTERVAL}
            cells = [format_metric(getattr(own.metrics, k), spans.get(k)) for k in _EVENT_COLUMNS]
            cells += [hits_of(own.by_onset[kind]) for kind in onsets]
        rows.append([name + f" {_MARK}" * entry.unconverged, *cells])
    lead = (
        f"Counted by the scorer {grid.scorer} and pooled over the folds, with 95% intervals over "
        "patients. No threshold is chosen on the patients that it is scored on."
    )
    header = ["", *_EVENT_COLUMNS.values(), *(f"Found, {kind}" for kind in onsets)]
    return [text(lead), table(header, rows)]


def _notes(grid: Grid, reasons: Mapping[str, str]) -> Iterator[str]:
    absent = {entry.cell: reasons[entry.cell] for entry in grid.entries if entry.results is None}
    for reason in absent.values():
        names = [name for name in absent if absent[name] == reason]
        yield f"{some(names, 2)} {'are' if names[1:] else 'is'} n/a: {reason}"
    yield from _event_notes(grid) if grid.scorer else _undefined_metrics(grid)
    if ran := [one.cv for one in grid.results]:
        yield from renderer_for(ran[0]).training_notes(ran)
    if grid.chosen_from:
        yield f'These rows did best in "{grid.chosen_from}" on the same folds, so are optimistic.'
    elif tuned := [one.cell for one in grid.entries if one.results and one.results.optimistic]:
        yield f"{some(tuned, 3)}: {OPTIMISTIC}."
    if any(cv.leaky for cv in ran):
        yield "Leaky folds train and score on the same patients. They say nothing about a new one."
    if not grid.summarise and any(entry.unconverged for entry in grid.entries):
        yield _UNCONVERGED


def _undefined_metrics(grid: Grid) -> Iterator[str]:
    for entry in grid.entries:
        for metric in grid.metrics:
            if entry.results and not entry.mean_and_sd(metric):
                reason = entry.results.cv.notes.get(metric, "it is undefined in a fold")
                yield f"{LABELS[metric]} is n/a, since {reason}."


def _event_notes(grid: Grid) -> Iterator[str]:
    for name, entry in grid.named_entries.items():
        if not (entry.results and (own := entry.events)):
            continue
        notes = entry.results.cv.notes
        if own.metrics.f1 is None and "event_f1" in notes:
            yield f"Precision and F1 are n/a, since {notes['event_f1']}."
        if "fp_per_day" in notes:
            yield f"FP per day is n/a, since {notes['fp_per_day']}."
        if unmet := [one.reason for one in own.thresholds if "no threshold" in one.reason]:
            folds = f"{len(unmet)} of {len(own.thresholds)} folds"
            yield f"{name}: in {folds} the threshold is {unmet[0]}."


def _differences(grid: Grid) -> list[str]:
    """Write a table of each later column minus the first."""
    header, *rows = (_event_differences if grid.scorer else _metric_differences)(grid)
    lead = (
        "The difference in the pooled metric, on the same patients. If an interval includes 0, the "
        "difference may be noise. The intervals do not cover the variation between seeds."
    )
    return [lead, table(header, rows)] if rows else []


def _metric_differences(grid: Grid) -> list[list[str]]:
    def change(new: Entry, old: Entry) -> str:
        defined = new.mean_and_sd(grid.metric) and old.mean_and_sd(grid.metric)
        if not (new.results and old.results and defined):
            return "n/a"
        return format_metric(*difference(new.results.cv, old.results.cv, grid.metric), "+")

    first, *later = grid.columns
    changes = {
        levels: [change(row[column], row[first]) for column in later]
        for levels, row in grid.rows.items()
    }
    header = [*grid.row_axes, *(f"{column} minus {first}" for column in later)]
    known = any(found != "n/a" for row in changes.values() for found in row)
    return [header, *([*levels, *row] for levels, row in changes.items() if known)]


def _event_differences(grid: Grid) -> list[list[str]]:
    def changes(new: ScoredEvents, old: ScoredEvents) -> Iterator[str]:
        found = event_differences(new.counts, old.counts, with_counts=True)
        for key in _WITH_DIFFERENCE:
            value, interval = found[key]
            if key == "false_alarms" and value % 1 == 0:
                span = " ({:+.0f} to {:+.0f})".format(*interval) if interval else ""
                yield f"{value:+.0f}{span}"
            elif getattr(new.metrics, key) is not None and math.isfinite(value):
                yield format_metric(value, interval, "+")
            else:
                yield "n/a"

    first, *later = grid.columns
    rows = [
        [*levels, f"{column} minus {first}", *changes(new, old)]
        for levels, row in grid.rows.items()
        for column in later
        if (new := row[column].events) and (old := row[first].events)
    ]
    return [[*grid.row_axes, "", *(_EVENT_COLUMNS[key] for key in _WITH_DIFFERENCE)], *rows]
