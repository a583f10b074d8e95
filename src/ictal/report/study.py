"""`study.md`: a study's tables, with the published values beside ours."""

from itertools import chain

from ictal.report import class_tables
from ictal.report.captions import BASELINES, LABELS, caption, marked
from ictal.report.markdown import bullets, document, figure, table, text
from ictal.report.study_layout import WriteUp
from ictal.report.study_tables import grid_blocks
from ictal.report.summary import tables_for
from ictal.scoring.metrics import FROM_ECG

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
        blocks += [class_tables.headline({study.name: cv}), bullets(cv["remarks"])]
        blocks += class_tables.by_class(cv)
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
        names = (cv["classes"]["names"][at] for at in class_tables.shown(cv))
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
