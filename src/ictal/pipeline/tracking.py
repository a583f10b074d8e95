"""A project's connection to MLflow, with the report's plots and tables handed to it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

from ictal.core.messages import say
from ictal.core.tools import git_commit
from ictal.dataset.records import corpus_names, data_digest, of_seizure_corpora
from ictal.experiments.crossval import Cohort, FoldTrainer, training_code
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.runs import Run
from ictal.experiments.settings import Experiment
from ictal.experiments.tracking.live import Planned, live_runs
from ictal.experiments.tracking.tracker import Origin, Outbox, Tracker, TrackingError
from ictal.pipeline.parents import with_parent
from ictal.pipeline.project import Project
from ictal.report import plots, summary
from ictal.scoring.results import RunResults


class _FromReport:
    def describe(self, results: RunResults) -> str:
        return summary.leaderboard({results.experiment: results})

    def draw(self, results: RunResults, folder: Path) -> None:
        plots.draw(results, folder)


def origin_of(project: Project) -> Origin:
    """Say where this process's runs come from. Under `dvc exp`, the commit is its baseline."""
    commit = project.dvc_baseline or git_commit(project.root)
    return Origin(
        project.name, commit, os.environ.get("DVC_EXP_NAME") if project.dvc_baseline else None
    )


def tracker_of(project: Project, origin: Origin | None = None) -> Tracker:
    outbox = Outbox(project.outbox)
    return Tracker(project.tracking_store, outbox, origin or origin_of(project), _FromReport())


def planned(
    project: Project, cohort: Cohort, name: str, experiment: Experiment, kind: str = "experiment"
) -> Planned:
    """Describe a run before it trains. Its stages, and a run that resumes it, get the same tag."""
    records, split = cohort.trainer.records, [fold.held_out.names for fold in cohort.split.folds]
    identity = name, experiment.settings_digest(), training_code(experiment), data_digest(records)
    origin = origin_of(project).on_this_machine(*identity, split)
    return Planned(experiment, origin, corpus_names(of_seizure_corpora(records)), kind)


@contextmanager
def shown_live(project: Project, cohort: Cohort, name: str) -> Iterator[FoldTrainer]:
    """Yield a trainer whose fits show in MLflow as the run of the experiment `name`."""
    plan = cache(lambda _: planned(project, cohort, name, with_parent(project, name)))
    with live_runs(project.tracking_store, plan, name) as runs:
        yield replace(cohort.trainer, name=name, listener=runs)


def log_to_mlflow(
    project: Project,
    runs: Sequence[Run] = (),
    registries: Sequence[ModelRegistry] = (),
    origin: Origin | None = None,
) -> None:
    """Bring MLflow up to date. It only shows what git and DVC hold, so a failure is a warning."""
    try:
        tracker_of(project, origin).log(runs, registries)
    except TrackingError as error:
        say(f"warning: {error}")
