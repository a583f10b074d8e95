"""A project's connection to MLflow, with the report's plots and tables handed to it."""

from collections.abc import Sequence
from pathlib import Path

from ictal.core.messages import say
from ictal.core.tools import git_commit
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.runs import Run
from ictal.experiments.tracking.tracker import Outbox, Tracker, TrackingError
from ictal.pipeline.project import Project
from ictal.report import plots, summary
from ictal.scoring.results import RunResults


class _FromReport:
    def describe(self, results: RunResults) -> str:
        return summary.leaderboard({results.experiment: results})

    def draw(self, results: RunResults, folder: Path) -> None:
        plots.draw(results, folder)


def tracker_of(project: Project) -> Tracker:
    outbox, commit = Outbox(project.outbox), git_commit(project.root)
    return Tracker(project.tracking_store, outbox, commit, _FromReport())


def log_to_mlflow(
    project: Project, runs: Sequence[Run] = (), registries: Sequence[ModelRegistry] = ()
) -> None:
    """Bring MLflow up to date. It only shows what git and DVC hold, so a failure is a warning."""
    try:
        tracker_of(project).log(runs, registries)
    except TrackingError as error:
        say(f"warning: {error}")
