"""`study.md`: a study's tables, with the published values beside ours."""

from collections.abc import Sequence

from ictal.report.markdown import bullets, document, figure, table, text
from ictal.report.study_layout import Entry, Grid, WriteUp
from ictal.report.summary import LABELS, OPTIMISTIC, about, caption
from ictal.scoring.tallies import difference

_MARK = "†"
_UNCONVERGED = f'{_MARK} had not converged, so more epochs may change it. See "Every cell" for why.'
_ANY = "any seizure against background"


def study_report(study: WriteUp, pictures: str) -> str:
    """`pictures` is the folder of the plots, as seen from the report."""
    blocks = [f"# Study {text(study.name)}", *_opening(study)]
    for grid in study.grids:
        blocks += [f"## {text(grid.title)}", *_grid(grid, study)]
        if any(entry.spread(grid.metric) for entry in grid.entries):
            blocks.append(f"![{text(grid.title)}]({pictures}/table-{grid.key}.png)")
    blocks += ["## The winner", _winner(study), "## Every cell", *_cells(study)]
    blocks += [f"![Training curves]({pictures}/training.png)", "## The data", *_data(study)]
    if study.paper:
        blocks += ["## Settings that differ from the paper's", *_changes(study)]
        blocks += ["## Departures from the paper", bullets(study.paper["departures"])]
    return document(*blocks)


def _opening(study: WriteUp) -> list[str]:
    task = f"{' or '.join(study.targets)} seizures against everything else" if study.targets else ""
    ours = f"{text(f'Task: {task or _ANY}.')} {about(study.winner['cv'])}"
    fitted = bullets(f"Fitted to the corpus: {reason}." for reason in study.fitted)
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


def _spread(values: Sequence[float] | None) -> str:
    return " ± ".join(map(figure, values)) if values else ""


def _ours(entry: Entry, metric: str) -> str:
    marked = entry.results and entry.results["cell"]["unconverged"]
    return (_spread(entry.spread(metric)) or "n/a") + (f" {_MARK}" if marked else "")


def _grid(grid: Grid, study: WriteUp) -> list[str]:
    columns = grid.columns
    header = [*grid.row_axes, *columns]
    rows = [
        [*levels, *(_ours(entry, grid.metric) for entry in row.values())]
        for levels, row in grid.rows.items()
    ]
    if any(entry.published for entry in grid.entries):
        header += [
            f"published, {column}" if len(columns) > 1 else "published" for column in columns
        ]
        for cells, row in zip(rows, grid.rows.values(), strict=True):
            cells += [_spread(entry.published) for entry in row.values()]
    fixed = "".join(f" {axis.capitalize()}: {level}." for axis, level in grid.fixed.items())
    lead = f"{LABELS[grid.metric]}, as the mean ± the sample deviation over the folds."
    notes = dict.fromkeys(filter(None, (_note(entry, grid, study) for entry in grid.entries)))
    if any(entry.results and entry.results["cell"]["unconverged"] for entry in grid.entries):
        notes[_UNCONVERGED] = None
    return [
        text(f"{lead} Data: {caption(study.winner['cv'])}.{fixed} {grid.note}"),
        table(header, rows),
        bullets(notes),
        *_paired(grid),
    ]


def _note(entry: Entry, grid: Grid, study: WriteUp) -> str | None:
    if entry.results is None:
        return f"{entry.cell} is n/a: {study.reasons[entry.cell]}"
    if entry.spread(grid.metric) is None:
        reason = entry.results["cv"]["notes"].get(grid.metric, "it is undefined in a fold")
        return f"{LABELS[grid.metric]} is n/a, since {reason}."
    return f"{entry.cell} is {OPTIMISTIC}." if entry.results["optimistic"] else None


def _paired(grid: Grid) -> list[str]:
    """Each later column less the first."""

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
    if all(found == "n/a" for row in changes.values() for found in row):
        return []
    return [
        "The change in the pooled figure, on the same patients. An interval that holds 0 may be "
        "noise, and none covers the noise of another seed.",
        table(
            [*grid.row_axes, *(f"{column} less {first}" for column in later)],
            [[*levels, *row] for levels, row in changes.items()],
        ),
    ]


def _winner(study: WriteUp) -> str:
    winner = study.winner

    def auroc(split: str) -> str:
        part = winner[split]
        if not part["data"]["seizures"]:
            return f"It has no AUROC on {caption(part)}. They had none of these seizures."
        value = figure(part["metrics"]["auroc"], part["intervals"].get("auroc"))
        return f"Pooled AUROC is {value} on {caption(part)}."

    lines = [
        f"{winner['cell']['name']} is best by {LABELS[study.chosen_on]}, pooled over the folds. "
        "Cells that miss a floor or ceiling of gate.rules come last.",
        "It stands for the study in the registry and the gate, and in ictal detect --model "
        f"{study.name}.",
        auroc("cv")
        + " It was chosen on these folds, so that is optimistic." * winner["optimistic"],
        auroc("test") if winner["test"] else f"It has no test figure. {winner['no_test']}",
    ]
    return bullets(lines)


def _cells(study: WriteUp) -> list[str]:
    cells = study.cells
    splits = {"cv": "Pooled AUROC", "test": "On test patients"}
    splits = {key: title for key, title in splits.items() if any(c[key] for c in cells.values())}
    rows = [
        [
            name,
            *(
                figure(part["metrics"]["auroc"], part["intervals"].get("auroc")) if part else "n/a"
                for part in map(cell.get, splits)
            ),
            f"no: {reason}" if (reason := cell["cell"]["unconverged"]) else "yes",
        ]
        for name, cell in cells.items()
    ]
    count = f"{len(cells)} of {len(cells) + len(study.reasons)} cells ran."
    return [count, table(["Cell", *splits.values(), "Converged"], rows)]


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
    return [
        f"The seizures of all patients, by type. `sz` is one whose type is not given.{untyped}",
        table(header, types),
        text(
            f"The whole clips of each part. Ours are of {study.clip_s} s. {clips.get('note', '')}"
        ),
        table(["Part", "With a target", "With other seizures only", "All"], rows),
    ]


def _changes(study: WriteUp) -> list[str]:
    if not study.changes:
        return ["None."]
    return [
        "`ictal init --full` takes the paper's settings and, where it is silent, those of the "
        "departures below.",
        table(["Key", "With --full", "Ours", "Why"], study.changes),
    ]
