"""Gathering what a study's report shows."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ictal.dataset.record import NO_LABEL, Record
from ictal.dataset.splits import SplitSettings
from ictal.dataset.targets import targeting
from ictal.experiments.experiment import Experiment, dotted
from ictal.experiments.runs import Run
from ictal.experiments.studies.grid import Study, merged, place_name
from ictal.experiments.studies.papers import read_paper
from ictal.report.study_layout import Entry, Grid, WriteUp
from ictal.training.windows import strides_of


def write_up(
    study: Study,
    split: SplitSettings,
    parts: Mapping[str, Sequence[Record]],
    runs: Mapping[str, Run],
    reasons: Mapping[str, str],
    winner: Run,
    chosen_on: str,
) -> WriteUp:
    """`parts` are the recordings by their role, with the labels that the corpus gave them."""
    paper, first = read_paper(study.paper) if study.paper else {}, study.experiments[0]
    fitted = _still_fitted(study, split)
    return WriteUp(
        name=study.name,
        paper=paper,
        grids=[_grid(study, key, runs, paper) for key in study.tables],
        cells={name: run.results for name, run in runs.items()},
        histories={n: [fold["history"] for fold in r.training["folds"]] for n, r in runs.items()},
        reasons=reasons,
        winner=winner.results,
        chosen_on=chosen_on,
        targets=first.targets,
        fitted=list(dict.fromkeys(fitted.values())),
        clip_s=first.stride_s,
        seizure_types=_seizure_types([record for part in parts.values() for record in part]),
        clips={role: _clips(first, part) for role, part in parts.items() if part},
        changes=_changes(study, split, paper, fitted) if paper else [],
    )


def _grid(study: Study, key: str, runs: Mapping[str, Run], paper: Mapping[str, Any]) -> Grid:
    table, published = study.tables[key], paper.get("published", {}).get(key, {})
    values = published.get("values", {}) if table.metric == "auroc" else {}
    rows: dict[tuple[str, ...], dict[str, Entry]] = defaultdict(dict)
    for levels in study.crossings(table):
        name = study.cell_at(levels).name
        results = runs[name].results if name in runs else None
        column = levels[table.columns] if table.columns else "ours"
        row = tuple(levels[axis] for axis in table.rows)
        rows[row][column] = Entry(name, results, values.get(place_name(levels)))
    note = published.get("note", "")
    return Grid(key, table.title, table.metric, table.rows, table.fixed, rows, note)


def _seizure_types(records: Sequence[Record]) -> dict[str, tuple[int, int]]:
    durations = defaultdict(list)
    for seizure in (seizure for record in records for seizure in record.seizures):
        durations[seizure.type].append(seizure.duration_s)
    return {code: (len(found), round(sum(found))) for code, found in sorted(durations.items())}


def _clips(experiment: Experiment, records: Sequence[Record]) -> tuple[int, int, int]:
    """Count the clips with a target, those with other seizures only, and all."""
    wanted, any_kind = (
        np.concatenate([strides_of(experiment, record).labels for record in labelled])
        for labelled in (targeting(records, experiment.targets), records)
    )
    others = (wanted == 0) & (any_kind == 1)
    return int(np.sum(wanted == 1)), int(others.sum()), int(np.sum(wanted != NO_LABEL))


def _flat(split: SplitSettings, study: Mapping[str, Any]) -> dict[str, Any]:
    own = {key: study[key] for key in ("bundles", "base", "axes")}
    return dotted({"split": split.dump(), "study": own})


def _still_fitted(study: Study, split: SplitSettings) -> dict[str, str]:
    """The reason for each setting that is as `ictal init` left it."""
    ours = _flat(split, study.dump())
    return {
        key: fitting.why
        for block, fitting in study.fitted.items()
        for key, value in dotted(fitting.to, block).items()
        if ours.get(key) == value
    }


def _changes(
    study: Study, split: SplitSettings, paper: Mapping[str, Any], fitted: Mapping[str, str]
) -> list[list[Any]]:
    """Each key that differs from the full study's: its value there, ours, and why."""
    full, reduced = (
        _flat(SplitSettings(**params["split"]), params["study"])
        for params in (paper["full"], merged(paper["full"], paper["reduced"]))
    )
    ours = _flat(split, study.dump())

    def why(key: str) -> str:
        if key in fitted:
            return "fitted to the corpus"
        return "for a short run" if ours.get(key) == reduced.get(key) else "changed in params.yaml"

    keys = sorted(key for key in full.keys() | ours.keys() if full.get(key) != ours.get(key))
    return [[key, full.get(key, "not set"), ours.get(key, "not set"), why(key)] for key in keys]
