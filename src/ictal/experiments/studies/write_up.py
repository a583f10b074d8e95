"""The data behind a study's report: its tables, its winner, and how it differs from the paper."""

import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from ictal.dataset.classes import targeting
from ictal.dataset.records import NO_LABEL, Record
from ictal.dataset.splits import SplitSettings
from ictal.experiments.runs import History, Run
from ictal.experiments.settings import Experiment, Value, dotted
from ictal.experiments.studies.papers import Paper, PublishedTable, read_paper
from ictal.experiments.studies.runner import mean_and_sd
from ictal.experiments.studies.settings import Plan, Row, Study, Table, place_name, reduced_params
from ictal.experiments.tasks.detection import recordings_in
from ictal.models.base import Embedding
from ictal.scoring.events import (
    CountsByThreshold,
    EventCurves,
    event_curves,
    patient_counts,
    seizure_metrics,
)
from ictal.scoring.metrics import ranked
from ictal.scoring.reference import Reference
from ictal.scoring.results import (
    ChosenThreshold,
    DetectionMetrics,
    EventMetrics,
    RunResults,
    Sensitivity,
)
from ictal.scoring.tasks import TaskSpec
from ictal.training.windows import cut_by_stride

_COMPARED = ("bundles", "base", "axes")
_BY_ANY_ALARM = ("szcore", "ovlp", "tolerance")
"""The scorers for which any alarm near a seizure finds it, as sensitivity by onset assumes."""


class ScoredEvents(NamedTuple):
    """A cell's out-of-fold events, as one scorer counts them."""

    metrics: EventMetrics
    counts: np.ndarray
    """As `patient_counts` gives them, shape (patients, 4)."""
    by_onset: Mapping[str, Sensitivity]
    curves: EventCurves
    thresholds: Sequence[ChosenThreshold]
    """One for each fold."""
    by_threshold: CountsByThreshold | None
    """In all corpora, if the table has a `recall` or an `fp_per_day`."""


class Entry(NamedTuple):
    """What a table has at one row and column."""

    cell: str
    results: RunResults | None
    """None if the cell could not run."""
    published: Sequence[float] | None
    """The paper's value, and then its standard deviation if it gives one."""
    events: ScoredEvents | None
    """Only in a table that names a scorer."""

    @property
    def unconverged(self) -> bool:
        return bool(self.results and self.results.cell and self.results.cell.unconverged)

    def mean_and_sd(self, metric: str) -> tuple[float, float] | None:
        """Return a metric's mean and standard deviation over the folds, if it is defined."""
        metrics = self.results.cv.metrics if self.results else {}
        mean, sd = (metrics.get(f"{metric}_fold_{key}") for key in ("mean", "sd"))
        return None if mean is None or sd is None else (mean, sd)


@dataclass(frozen=True)
class Grid:
    """One table of a study, filled with results."""

    key: str
    title: str
    metrics: Sequence[str]
    """The table's `metric`, and then those under `also`."""
    row_axes: Sequence[str]
    fixed: Mapping[str, str]
    rows: Mapping[Row, Mapping[str, Entry]]
    """By the row's levels, and then by the column's."""
    summarise: Sequence[str]
    chosen_from: str | None
    """The title of the table whose best rows these are."""
    published: PublishedTable
    """Empty unless the paper reports this table in the same metric."""
    scorer: str | None
    """If given, the table shows this scorer's counts in place of the metrics."""
    prevalence: float | None
    """If given, the entries' accuracies over the folds are weighted to this share of seizures."""
    recall: float | None
    """If given, the entries' false alarms are also counted at this recall."""
    fp_per_day: float | None
    """If given, the entries' recall is also given at this rate of false alarms."""

    @property
    def metric(self) -> str:
        return self.metrics[0]

    @property
    def columns(self) -> list[str]:
        return list(next(iter(self.rows.values()), ()))

    @property
    def entries(self) -> list[Entry]:
        """Every entry, row by row."""
        return [entry for row in self.rows.values() for entry in row.values()]

    @property
    def named_entries(self) -> dict[str, Entry]:
        """Every entry by the names of its levels, column by column."""
        return {
            ", ".join([column] * (len(self.columns) > 1) + list(levels)): row[column]
            for column in self.columns
            for levels, row in self.rows.items()
        }

    @property
    def results(self) -> list[RunResults]:
        """The results of each entry that has any."""
        return [entry.results for entry in self.entries if entry.results]

    @property
    def has_values(self) -> bool:
        """Whether there is anything to plot."""
        return any(entry.events or entry.mean_and_sd(self.metric) for entry in self.entries)

    @property
    def caption(self) -> str:
        """The data and the splits behind its cells."""
        splits = " and ".join(dict.fromkeys(one.cv.split for one in self.results))
        return f"{self.results[0].cv.data.corpus}, {splits}" if splits else "none"

    def means(self, axis: str, metric: str) -> dict[str, dict[str, float]]:
        """Average the cells at each level of a summarised axis, by series and then by level."""
        found: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for row, entries in self.rows.items():
            levels = dict(zip(self.row_axes, row, strict=True))
            others = [levels[own] for own in self.row_axes if own not in self.summarise]
            for column, entry in entries.items():
                if over_folds := entry.mean_and_sd(metric):
                    found[", ".join([*others, column])][levels[axis]].append(over_folds[0])
        return {
            series: {level: statistics.mean(values) for level, values in by_level.items()}
            for series, by_level in found.items()
        }

    def levels(self, axis: str) -> list[str]:
        """List the levels of a row axis, in the order of the rows."""
        return list(dict.fromkeys(row[self.row_axes.index(axis)] for row in self.rows))


class Change(NamedTuple):
    """A setting that differs from the paper's."""

    key: str
    paper: Value
    ours: Value
    why: str


@dataclass(frozen=True)
class WriteUp:
    """Everything that a study's report and plots show."""

    name: str
    task: TaskSpec
    paper: Paper | None
    """None for a study of the user's own."""
    grids: Sequence[Grid]
    cells: Mapping[str, RunResults]
    """The results of the cells that ran."""
    histories: Mapping[str, Sequence[History]]
    """Each cell's learning curves, fold by fold."""
    embeddings: Mapping[str, Embedding]
    """For each cell that has any, that of its first such fold."""
    reasons: Mapping[str, str]
    """Why each of the other cells has no results."""
    ineligible: Sequence[str]
    """The reasons for which some cells that ran could not win."""
    winner: RunResults
    chosen_on: str
    """The metric that chose the winner."""
    targets: Sequence[str]
    adapted: Sequence[str]
    """The reasons for which settings were adapted to the corpus."""
    clip_s: int
    seizure_types: Mapping[str, tuple[int, int]]
    """By type: the number of seizures, and their length in seconds."""
    clips: Mapping[str, tuple[int, int, int]]
    """For each part of the data: clips with a target, with other seizures only, and all."""
    changes: Sequence[Change]

    @property
    def winning_cell(self) -> str:
        assert self.winner.cell
        return self.winner.cell.name

    @property
    def listed(self) -> list[str]:
        """The cells that ran, except those that appear only in summarised tables."""
        shown = {entry.cell for grid in self.grids if not grid.summarise for entry in grid.entries}
        return [name for name in self.cells if name in shown]

    @property
    def learning_curves(self) -> dict[str, Sequence[History]]:
        """The histories of the listed cells that have any."""
        return {name: self.histories[name] for name in self.listed if self.histories[name][0]}


class Outcome(NamedTuple):
    """What running a study gave."""

    plan: Plan
    runs: Mapping[str, Run]
    reasons: Mapping[str, str]
    """Why each of the other cells has no run."""
    winner: Run
    chosen_on: str
    """The metric that chose the winner."""


def write_up(
    study: Study, split: SplitSettings, parts: Mapping[str, Sequence[Record]], outcome: Outcome
) -> WriteUp:
    """Gather what a study's report shows.

    `parts` are the recordings by their role, with the labels that the corpus gave them.
    """
    paper, first = read_paper(study.paper) if study.paper else None, study.representative
    adapted, runs = _still_adapted(study, split, outcome.chosen_on), outcome.runs
    # Where no events are scored, the table of types also counts the seizures that have no class.
    if study.task_spec.has_threshold:
        parts = {role: first.usable(part) for role, part in parts.items()}
    clipped = {role: part for role, part in parts.items() if part and first.stride_s > 1}
    records = [record for part in parts.values() for record in part]
    labelled = targeting(records, first.targets)
    ran = (cell.experiment for cell in outcome.plan.cells if cell.name in runs)
    return WriteUp(
        name=study.name,
        task=study.task_spec,
        paper=paper,
        grids=[_grid(study, key, outcome, paper, labelled) for key in study.tables],
        cells={name: run.results for name, run in runs.items()},
        histories={name: [one.history for one in run.training.folds] for name, run in runs.items()},
        embeddings={
            name: found[0]
            for name, run in runs.items()
            if (found := [fold.embedding for fold in run.training.folds if fold.embedding])
            and not run.results.cv.leaky
        },
        reasons=outcome.reasons,
        ineligible=sorted({why for one in ran if one and (why := one.why_not_eligible)}),
        winner=outcome.winner.results,
        chosen_on=outcome.chosen_on,
        targets=first.targets,
        adapted=list(dict.fromkeys(adapted.values())),
        clip_s=first.stride_s,
        seizure_types=_seizure_types(records),
        clips={role: _clips(first, part) for role, part in clipped.items()},
        changes=_changes(study, split, paper, adapted) if paper else [],
    )


def _grid(
    study: Study, key: str, outcome: Outcome, paper: Paper | None, records: Sequence[Record]
) -> Grid:
    table, task = study.tables[key], study.task_spec
    metric = task.metric_or_primary(table.metric)
    published = paper.published.get(key) if paper else None
    if not published or metric != (published.metric or task.primary_metric):
        published = PublishedTable()
    rows: dict[Row, dict[str, Entry]] = defaultdict(dict)
    for levels in outcome.plan.tables[key]:
        name = outcome.plan.cell_at(levels).name
        run = outcome.runs.get(name)
        events = _score_events(table, run, records) if run else None
        column = levels[table.columns] if table.columns else "ours"
        value = published.values.get(place_name(levels))
        entry = Entry(name, _shown_results(run, table.prevalence) if run else None, value, events)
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
        prevalence=table.prevalence,
        recall=table.recall,
        fp_per_day=table.fp_per_day,
    )


def _shown_results(run: Run, prevalence: float | None) -> RunResults:
    """Return a cell's results, with the folds' accuracy weighted to a prevalence if given one."""
    if prevalence is None:
        return run.results
    rates = [
        [fold.metrics["second_sensitivity"], fold.metrics["second_specificity"]]
        for fold in run.training.folds
    ]
    by_fold = [
        None if hit is None or passed is None else prevalence * hit + (1 - prevalence) * passed
        for hit, passed in rates
    ]
    over_folds = mean_and_sd("second_accuracy", by_fold)
    cv = run.results.cv
    return run.results.replace(cv=cv.replace(metrics=cv.metrics | over_folds))


def _score_events(table: Table, run: Run, records: Sequence[Record]) -> ScoredEvents | None:
    if not (scorer := table.scorer):
        return None
    cv = cast(DetectionMetrics, run.results.cv)  # `Study` refuses a scorer for any other result.
    seconds = pd.read_parquet(run.out_of_fold, columns=["recording", "score", "event"])
    everyone, chain = Reference(recordings_in(seconds, records)), run.experiment.chain
    by_threshold = None
    if table.compares_thresholds:
        by_threshold = CountsByThreshold.of(
            everyone, ranked(seconds["score"].to_numpy()), chain, scorer
        )
    reference, rows = everyone.seizure_corpora
    seconds = seconds.iloc[rows]
    alarms, scores = reference.events(seconds["event"].to_numpy()), seconds["score"].to_numpy()
    onsets = seizure_metrics(reference, alarms, scorer).by_onset if scorer in _BY_ANY_ALARM else {}
    return ScoredEvents(
        metrics=cv.scorers[scorer],
        counts=patient_counts(reference, alarms, scorer),
        by_onset=onsets,
        curves=event_curves(reference, ranked(scores), chain, scorer),
        thresholds=[fold.threshold for fold in run.training.folds if fold.threshold],
        by_threshold=by_threshold,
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


def _flat(
    split: SplitSettings, study: Mapping[str, object], tables: Mapping[str, Table]
) -> dict[str, Value]:
    """Flatten the settings that can change a study's results, by their dotted key in the params."""
    own = {key: study.get(key, Study.model_fields[key].default) for key in _COMPARED}
    own["tables"] = {key: table.model_dump(include={"fixed"}) for key, table in tables.items()}
    return dotted({"split": split.dump(), "study": own})


def _is_in(key: str, block: str) -> bool:
    return f"{key}.".startswith(f"{block}.")


def _still_adapted(study: Study, split: SplitSettings, metric: str) -> dict[str, str]:
    """Return the reason for each adapted key that still has the value that `ictal init` gave it."""
    ours = _flat(split, study.dump(), study.tables) | {"promotion.metric": metric}
    return {
        block: adaptation.why
        for block, adaptation in study.adapted.items()
        if dotted(adaptation.to, block) == {key: ours[key] for key in ours if _is_in(key, block)}
    }


def _changes(
    study: Study, split: SplitSettings, paper: Paper, adapted: Mapping[str, str]
) -> list[Change]:
    """List the settings that differ from those that `ictal init --full` would write."""
    full, reduced = (
        _flat(
            SplitSettings(**params["split"]),
            params["study"],
            {key: Table(**table) for key, table in params["study"]["tables"].items()},
        )
        for params in (paper.full, reduced_params(paper))
    )
    ours = _flat(split, study.dump(), study.tables)

    def why(key: str) -> str:
        if any(_is_in(key, block) for block in adapted):
            return "adapted to the corpus"
        if ours.get(key) == reduced.get(key):
            return "for a short run"
        return "changed in params.yaml" if key in ours else "not in params.yaml"

    keys = sorted(key for key in full.keys() | ours.keys() if full.get(key) != ours.get(key))
    return [Change(k, full.get(k, "not set"), ours.get(k, "not set"), why(k)) for k in keys]
