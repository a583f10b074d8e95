"""Putting a project's latest runs up against its champions."""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ictal.core.messages import IctalError, say
from ictal.experiments.evaluate import evaluate_run
from ictal.experiments.registry.gate import rules_of
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.registry.promotion import Contest
from ictal.experiments.runs import Run
from ictal.experiments.settings import Experiment
from ictal.experiments.tracking.tracker import TrackingError
from ictal.experiments.train import train
from ictal.experiments.tuning import UNTUNED
from ictal.models.base import TrainingError
from ictal.pipeline.cohort import Cohort
from ictal.pipeline.project import Project
from ictal.scoring.tasks import TASKS


def hold_contests(project: Project) -> list[ModelRegistry]:
    params, registries = project.params, []
    entrants = {name: one.task for name, one in params.entrants.items() if not one.barred}
    for name in params.entrants.keys() - entrants.keys():
        say(f"{name} {params.entrants[name].barred}, so it is not registered.")
    for task in sorted(set(entrants.values())):
        runs = [project.run(name) for name in entrants if entrants[name] == task]
        metric, rules = TASKS[task].pick(params.promotion.metric), rules_of(task, params.gate.rules)
        registries.append(registry := project.registry(task))
        with tempfile.TemporaryDirectory() as scratch:
            Contest(registry, metric, rules, partial(_retrain, project, Path(scratch))).hold(runs)
        say(registry.standing)
    return registries


def show_in_mlflow(
    project: Project, registries: Sequence[ModelRegistry] = (), runs: Sequence[Run] = ()
) -> None:
    """Bring MLflow up to date. It only shows what git and DVC hold, so a failure is a warning."""
    try:
        project.tracker.show(runs, registries)
    except TrackingError as error:
        say(f"warning: {error}")


def _retrain(project: Project, folder: Path, earlier: Run) -> Run:
    results = earlier.results
    run = Run.within(folder)
    try:  # With today's plugins, not those that it was trained with.
        experiment = Experiment.parse(results["settings"], earlier.results_file.name)
    except IctalError as error:
        raise TrainingError(str(error)) from None
    cohort = Cohort.of(project, experiment.targets)
    tuning = UNTUNED | {key: results[key] for key in ("optimistic", "declared")}
    train(cohort.trainer, experiment, cohort.split, tuning, run.folder)
    source = cohort.split.test_source
    evaluate_run(results["experiment"], run, cohort.trainer, cohort.test, source, folder / "test")
    return run
