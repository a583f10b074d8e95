"""Gathering what a study's report shows."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ictal.dataset.classes import targeting
from ictal.dataset.records import NO_LABEL, Record
from ictal.dataset.splits import SplitSettings
from ictal.experiments.runs import Run
from ictal.experiments.settings import Experiment, dotted
from ictal.experiments.studies.papers import read_paper
from ictal.experiments.studies.settings import Plan, Study, Table, merged, place_name
from ictal.report.study_layout import Entry, Grid, Scored, WriteUp
from ictal.scoring.events import event_curves, patient_counts, seizure_figures
from ictal.scoring.metrics import ranked
from ictal.scoring.reference import Reference
from ictal.training.windows import cut_by_stride

_BY_ANY_ALARM = ("szcore", "ovlp", "tolerance")


def scored_by(method: str, run: Run, records: Sequence[Record]) -> Scored:
    seconds = pd.read_parquet(run.out_of_fold, columns=["recording", "score", "event"])
    by_id = {record.id: record for record in records}
    reference = Reference([by_id[name] for name in seconds["recording"].unique()])
    alarms = reference.events(seconds["event"].to_numpy())
    chain = run.experiment.chain
    # A seizure of one onset is found by any alarm near it, which is not how every scorer counts.
    onsets = (
        seizure_figures(reference, alarms, method)["by_onset"] if method in _BY_ANY_ALARM else {}
    )
    return Scored(
        figures=run.results["cv"]["scorers"][method],
        counts=patient_counts(reference, alarms, method),
        by_onset=onsets,
        curves=event_curves(reference, ranked(seconds["score"].to_numpy()), chain, method),
        thresholds=[fold["threshold"] for fold in run.training["folds"]],
    )


class Outcome(NamedTuple):
    plan: Plan
    runs: Mapping[str, Run]
    reasons: Mapping[str, str]
    """Why each of the other cells has no run."""
    winner: Run
    chosen_on: str


def write_up(
    study: Study, split: SplitSettings, parts: Mapping[str, Sequence[Record]], outcome: Outcome
) -> WriteUp:
    """`parts` are the recordings by their role, with the labels that the corpus gave them."""
    paper, first = read_paper(study.paper) if study.paper else {}, study.stand_in
    fitted, runs = _still_fitted(study, split, outcome.chosen_on), outcome.runs
    if not first.classes:
        parts = {role: first.reads(part) for role, part in parts.items()}
    clipped = {role: part for role, part in parts.items() if part and first.stride_s > 1}
    records = [record for part in parts.values() for record in part]
    labelled = targeting(records, first.targets)
    return WriteUp(
        name=study.name,
        paper=paper,
        grids=[_grid(study, key, outcome, paper, labelled) for key in study.tables],
        cells={name: run.results for name, run in runs.items()},
        histories={n: [fold["history"] for fold in r.training["folds"]] for n, r in runs.items()},
        embeddings={
            name: found[0]
            for name, run in runs.items()
            if (found := [one["embedding"] for one in run.training["folds"] if "embedding" in one])
            and not run.results["cv"].get("leaky")
        },
        reasons=outcome.reasons,
        winner=outcome.winner.results,
        headline=study.measures.headline,
        chosen_on=outcome.chosen_on,
        targets=first.targets,
        fitted=list(dict.fromkeys(fitted.values())),
        clip_s=first.stride_s,
        seizure_types=_seizure_types(records),
        clips={role: _clips(first, part) for role, part in clipped.items()},
        changes=_changes(study, split, paper, fitted) if paper else [],
    )


def _grid(
    study: Study, key: str, outcome: Outcome, paper: Mapping[str, Any], records: Sequence[Record]
) -> Grid:
    table, published = study.tables[key], paper.get("published", {}).get(key, {})
    metric = study.measures.pick(table.metric)
    published = published if metric == published.get("metric", study.measures.headline) else {}
    rows: dict[tuple[str, ...], dict[str, Entry]] = defaultdict(dict)
    for levels in outcome.plan.tables[key]:
        name = outcome.plan.cell_at(levels).name
        run = outcome.runs.get(name)
        scored = scored_by(table.scorer, run, records) if run and table.scorer else None
        column = levels[table.columns] if table.columns else "ours"
        value = published.get("values", {}).get(place_name(levels))
        entry = Entry(name, run.results if run else None, value, scored)
        rows[tuple(levels[axis] for axis in table.rows)][column] = entry
    return Grid(
        key=key,
        title=table.title,
        metrics=list(dict.fromkeys([metric, *table.also])),
        row_axes=table.rows,
        fixed=table.fixed,
        rows=rows,
        summarise=table.summarise,
        chosen_from=study.tables[table.best.of].title if table.best else None,
        published=published,
        scorer=table.scorer,
    )


def _seizure_types(records: Sequence[Record]) -> dict[str, tuple[int, int]]:
    durations = defaultdict(list)
    for seizure in (seizure for record in records for seizure in record.seizures):
        durations[seizure.type].append(seizure.duration_s)
    return {code: (len(found), round(sum(found))) for code, found in sorted(durations.items())}


def _clips(experiment: Experiment, records: Sequence[Record]) -> tuple[int, int, int]:
    """Count the clips with a target, those with other seizures only, and all."""
    wanted, any_kind = (
        np.concatenate([cut_by_stride(experiment, record).labels for record in labelled])
        for labelled in (targeting(records, experiment.targets), records)
    )
    others = (wanted == 0) & (any_kind == 1)
    return int(np.sum(wanted == 1)), int(others.sum()), int(np.sum(wanted != NO_LABEL))


def _flat(split: SplitSettings, study: Mapping[str, Any]) -> dict[str, Any]:
    own = {key: study[key] for key in ("bundles", "base", "axes")}
    tables = {key: Table(**table) for key, table in study["tables"].items()}
    own["tables"] = {key: table.model_dump(include={"fixed"}) for key, table in tables.items()}
    return dotted({"split": split.dump(), "study": own})


def _is_in(key: str, block: str) -> bool:
    return f"{key}.".startswith(f"{block}.")


def _still_fitted(study: Study, split: SplitSettings, metric: str) -> dict[str, str]:
    """The reason for each block that is as `ictal init` left it."""
    ours = _flat(split, study.dump()) | {"promotion.metric": metric}
    return {
        block: fitting.why
        for block, fitting in study.fitted.items()
        if dotted(fitting.to, block) == {key: ours[key] for key in ours if _is_in(key, block)}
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
        if any(_is_in(key, block) for block in fitted):
            return "fitted to the corpus"
        return "for a short run" if ours.get(key) == reduced.get(key) else "changed in params.yaml"

    keys = sorted(key for key in full.keys() | ours.keys() if full.get(key) != ours.get(key))
    return [[key, full.get(key, "not set"), ours.get(key, "not set"), why(key)] for key in keys]
