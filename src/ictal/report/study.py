"""`study.md`: a study's tables, with the published values beside ours."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain

import numpy as np

from ictal.core.messages import some
from ictal.report import classification
from ictal.report.markdown import (
    BASELINES,
    LABELS,
    OPTIMISTIC,
    bullets,
    caption,
    document,
    figure,
    marked,
    table,
    text,
)
from ictal.report.study_layout import Entry, Grid, Scored, WriteUp
from ictal.report.summary import tables_for
from ictal.scoring.bootstrap import difference
from ictal.scoring.events import paired_events
from ictal.scoring.tasks import CLASSIFYING, FROM_ECG

_EMBEDDINGS = (
    "Both encoders after the first phase, on patients that they were not trained on. Where the "
    "teaching carries over, the classes lie apart and the two signals together."
)


def study_report(study: WriteUp, pictures: str) -> str:
    """`pictures` is the folder of the plots, as seen from the report."""
    blocks = [f"# Study {text(study.name)}", *_opening(study)]
    for grid in study.grids:
        blocks += [f"## {text(grid.title)}", *grid_blocks(grid, study.reasons)]
        if grid.has_figures:
            blocks.append(f"![{text(grid.title)}]({pictures}/table-{grid.key}.png)")
    blocks += ["## The winner", _winner(study)]
    if "classes" in (cv := study.winner["cv"]):
        blocks += [classification.headline({study.name: cv}), bullets(cv["remarks"])]
        blocks += classification.by_class(cv)
    blocks += [f"![Confusion]({pictures}/confusion.png)"] * study.shows_confusion
    if study.embeddings:
        blocks += ["## The embeddings", _EMBEDDINGS, f"![Embeddings]({pictures}/embeddings.png)"]
    blocks += ["## Every cell", *_cells(study)]
    blocks += [f"![Training curves]({pictures}/training.png)"] * bool(study.curves)
    blocks += ["## The data", *_data(study)]
    if study.paper:
        blocks += ["## Settings that differ from the paper's", *_changes(study)]
        blocks += ["## Departures from the paper", bullets(study.paper["departures"])]
    return document(*blocks)


def _opening(study: WriteUp) -> list[str]:
    cv, task = study.winner["cv"], "any seizure against background"
    if study.targets:
        task = f"{' or '.join(study.targets)} seizures against everything else"
    elif "classes" in cv:
        names = (cv["classes"]["names"][at] for at in classification.shown(cv))
        task = f"the type of a seizure, as one of {', '.join(names)}"
    ours = f"{text(f'Task: {task}.')} {tables_for(cv).about(cv)}"
    if any(grid.scorer for grid in study.grids):
        ours += " A table that names another scorer uses that."
    remarks = [one["cv"].get("remarks", ()) for one in study.cells.values() if "classes" not in cv]
    said = [f"Fitted to the corpus: {reason}." for reason in study.fitted]
    fitted = bullets(dict.fromkeys(chain(said, *remarks)))
    if not study.paper:
        return [ours, fitted]
    return [
        text(f"After {study.paper['citation']}."),
        f"**Ours.** {ours}",
        fitted,
        f"**Published.** Data: {text(study.paper['data'])}",
        "Where the data, the task or the settings differ, so will the figures. Compare the order "
        "of the cells rather than their level. The differences are listed at the end.",
    ]


def _winner(study: WriteUp) -> str:
    winner, metric = study.winner, study.headline

    def pooled(split: str) -> str:
        part = winner[split]
        if not part["data"]["seizures"]:
            return (
                f"It has no {LABELS[metric]} on {caption(part)}. They had none of these seizures."
            )
        value = figure(part["metrics"][metric], part["intervals"].get(metric))
        baselines = ", ".join(
            f"{name} {figure(part['metrics'][key])}"
            for name in BASELINES
            if (key := f"{metric}_{name}") in part["metrics"]
        )
        said = f"{LABELS[metric]}, pooled, is {value} on {caption(part)}."
        return f"{said} Baselines: {baselines}." if baselines else said

    leaky = any(cell["cv"].get("leaky") for cell in study.cells.values())
    barred = " Leaky cells cannot win." * leaky
    barred += " Cells that read EEG cannot win." * (winner["task"] == FROM_ECG)
    option = "--types" if "classes" in winner["cv"] else "--model"
    lines = [
        f"{winner['cell']['name']} is best by {study.chosen_on}, pooled over the folds. Cells that "
        "miss a floor or ceiling of gate.rules come last." + barred,
        f"It stands for the study in the registry and the gate, and in ictal detect {option} "
        f"{study.name}.",
        pooled("cv")
        + " It was chosen on these folds, so that is optimistic." * winner["optimistic"],
        pooled("test") if winner["test"] else f"It has no test figure. {winner['no_test']}",
    ]
    return bullets(lines)


def _cells(study: WriteUp) -> list[str]:
    cells, metric = {name: study.cells[name] for name in study.listed}, study.headline
    splits = {"cv": f"{LABELS[metric]}, pooled", "test": "On test patients"}
    splits = {key: title for key, title in splits.items() if any(c[key] for c in cells.values())}
    rows = [
        [
            marked(name, cell["cv"]),
            *(
                figure(part["metrics"][metric], part["intervals"].get(metric)) if part else "n/a"
                for part in map(cell.get, splits)
            ),
            f"no: {reason}" if (reason := cell["cell"]["unconverged"]) else "yes",
        ]
        for name, cell in cells.items()
    ]
    count = f"{len(study.cells)} of {len(study.cells) + len(study.reasons)} cells ran."
    if len(cells) < len(study.cells):
        count += " Those that are only summarised above are in metrics.json and in MLflow."
    return [count, table(["Cell", *splits.values(), "Converged"], rows) if rows else ""]


def _data(study: WriteUp) -> list[str]:
    ours, published = study.seizure_types, study.paper.get("seizure_types", {})
    header = ["Type", "Seizures", "Seconds", *(["Published seizures", "Published seconds"])]
    header = header if published else header[:3]
    types = [
        [code, *ours.get(code, (0, 0)), *published.get(code, ("", ""))][: len(header)]
        for code in {**ours, **published}
    ]
    clips = study.paper.get("clips", {})
    rows = [[f"Ours, {role}", *counts] for role, counts in study.clips.items()]
    rows += [[f"Published, {role}", *counts] for role, counts in clips.get("parts", {}).items()]
    untyped = " It counts with everything else." if study.targets and "sz" in ours else ""
    blocks = [
        f"The seizures of all patients, by type. `sz` is one whose type is not given.{untyped}",
        table(header, types),
    ]
    lead = f"The whole clips of each part. Ours are of {study.clip_s} s. {clips.get('note', '')}"
    header = ["Part", "With a target", "With other seizures only", "All"]
    return blocks + ([text(lead), table(header, rows)] if study.clips else [])


def _changes(study: WriteUp) -> list[str]:
    if not study.changes:
        return ["None."]
    return [
        "`ictal init --full` takes the paper's settings and, where it is silent, those of the "
        "departures below.",
        table(["Key", "With --full", "Ours", "Why"], study.changes),
    ]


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
    header, *rows = (count_changes if grid.scorer else _metric_changes)(grid)
    lead = (
        "The change in the pooled figure, on the same patients. An interval that holds 0 may be "
        "noise, and none covers the noise of another seed."
    )
    return [lead, table(header, rows)] if rows else []


def _metric_changes(grid: Grid) -> list[list[str]]:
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


_COLUMNS = {
    "precision": "Precision",
    "sensitivity": "Recall",
    "f1": "F1",
    "misses": "FN",
    "false_alarms": "FP",
    "hits": "TP",
    "fp_per_day": "FP a day",
}
_ONSETS = ("focal", "generalised")
_CHANGES = ("false_alarms", "fp_per_day", "sensitivity")
_WITH_INTERVAL = ("sensitivity", "fp_per_day")


def counts(grid: Grid, mark: str) -> list[str]:
    """`mark` is for a cell that had not converged."""
    found = [entry.scored for entry in grid.entries if entry.scored]
    onsets = [kind for kind in _ONSETS if found and kind in found[0].by_onset]
    rows = []
    for name, entry in grid.lines.items():
        cells = ["n/a"] * (len(_COLUMNS) + len(onsets))
        if own := entry.scored:
            intervals = {key: own.figures["intervals"][key] for key in _WITH_INTERVAL}
            cells = [figure(own.figures[key], intervals.get(key)) for key in _COLUMNS]
            cells += ["{hits} of {seizures}".format(**own.by_onset[kind]) for kind in onsets]
        rows.append([name + f" {mark}" * entry.unconverged, *cells])
    lead = (
        f"Counted by the scorer {grid.scorer} and pooled over the folds, with 95% intervals over "
        "patients. No threshold is chosen on the patients that it is scored on."
    )
    header = ["", *_COLUMNS.values(), *(f"Found, {kind}" for kind in onsets)]
    return [text(lead), table(header, rows)]


def count_notes(grid: Grid) -> Iterator[str]:
    for name, entry in grid.lines.items():
        if not (entry.results and (own := entry.scored)):
            continue
        notes = entry.results["cv"]["notes"]
        if own.figures["f1"] is None and "event_f1" in notes:
            yield f"Precision and F1 are n/a, since {notes['event_f1']}."
        if "fp_per_day" in notes:
            yield f"FP a day is n/a, since {notes['fp_per_day']}."
        if unmet := [one["reason"] for one in own.thresholds if "no threshold" in one["reason"]]:
            folds = f"{len(unmet)} of {len(own.thresholds)} folds"
            yield f"{name}: in {folds} the threshold is {unmet[0]}."


def count_changes(grid: Grid) -> list[list[str]]:
    """A header, and then each later column less the first."""

    def changes(new: Scored, old: Scored) -> Iterator[str]:
        found = paired_events(new.counts, old.counts, with_counts=True)
        for key in _CHANGES:
            shown = new.figures[key] is not None and math.isfinite(found[key]["value"])
            value, interval = found[key]["value"], found[key]["interval"]
            if key == "false_alarms" and value % 1 == 0:
                yield f"{value:+.0f}" + (
                    " ({:+.0f} to {:+.0f})".format(*interval) if interval else ""
                )
            else:
                yield figure(value, interval, "+") if shown else "n/a"

    first, *later = grid.columns
    rows = [
        [*levels, f"{column} less {first}", *changes(new, old)]
        for levels, row in grid.rows.items()
        for column in later
        if (new := row[column].scored) and (old := row[first].scored)
    ]
    return [[*grid.row_axes, "", *(_COLUMNS[key] for key in _CHANGES)], *rows]
