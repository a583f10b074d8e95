"""Putting a project's latest runs up against its champions."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from ictal.core.messages import IctalError, say
from ictal.experiments.crossval import FitCrashed
from ictal.experiments.evaluate import evaluate_run
from ictal.experiments.parents import starting_from
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.registry.promotion import Candidate, Selector
from ictal.experiments.runs import Run, SearchResult
from ictal.experiments.saved import SavedBundle
from ictal.experiments.settings import Experiment
from ictal.experiments.train import train
from ictal.models.base import TrainingError
from ictal.pipeline.cards import add_evaluation, write_cards
from ictal.pipeline.cohort import load_cohort
from ictal.pipeline.project import Project
from ictal.scoring.tasks import TASKS
from ictal.signals.montages import MissingChannelsError


def choose_champions(project: Project) -> list[ModelRegistry]:
    """Register the latest runs, and choose each task's champion. Return those tasks' registries."""
    runs: dict[str, list[Run]] = {}
    for name, experiment in project.params.candidates.items():
        if reason := (run := project.run(name)).why_not_eligible:
            say(f"{name} {reason}, so it is not registered.")
        else:
            runs.setdefault(experiment.task, []).append(run)
    return [_choose(project, task, runs[task]) for task in sorted(runs)]


def _choose(project: Project, task: str, runs: Sequence[Run]) -> ModelRegistry:
    registry, params = project.registry(task), project.params
    metric = TASKS[task].metric_or_primary(params.promotion.metric)
    selector = Selector(registry, metric, params.gate.rules_of(task), params.promotion)
    candidates = selector.register(runs)
    while True:
        incumbent, retrained = selector.incumbent(candidates), None
        with tempfile.TemporaryDirectory() as scratch:
            if incumbent.champion and incumbent.needs_retraining:
                retrained = _on_todays_data(project, incumbent.champion, candidates, Path(scratch))
            if selector.decide(candidates, incumbent, retrained):
                break
        say("The champion was changed meanwhile, so the candidates are judged again.")
    write_cards(registry)
    for version, run in candidates:
        test, kept = run.results.test, registry.present(version)
        if test and kept and test != kept.results.test:
            add_evaluation(registry, version, test)
    say(registry.status)
    return registry


def _on_todays_data(
    project: Project, champion: Candidate, candidates: Sequence[Candidate], folder: Path
) -> Run | None:
    """Find or train the run with the champion's settings. It is None if they no longer train."""
    earlier = champion.run.results
    for candidate in candidates:
        if candidate.run.results.settings == earlier.settings:
            return candidate.run
    say("The data or the folds have changed, so the champion's settings are cross-validated again.")
    try:  # With today's plugins, not those that it was trained with.
        experiment = Experiment.parse(earlier.settings, champion.version, project.plugins)
        if experiment.parent:
            parent = SavedBundle.at(champion.run.parent, project.plugins)
            experiment = starting_from(experiment, parent, project.cache, str(champion.version))
    except IctalError:
        return None
    run, search = Run.within(folder), SearchResult.untuned()
    search = search.replace(optimistic=earlier.optimistic, settings_digest=earlier.settings_digest)
    try:
        cohort = load_cohort(project, experiment.targets)
        train(cohort.trainer, experiment, cohort.split, search, run.folder)
        evaluate_run(earlier.experiment, run, cohort, folder / "test").save(run.results_file)
    except IctalError as error:
        by_settings = isinstance(error, TrainingError | MissingChannelsError)
        if by_settings and not isinstance(error, FitCrashed):
            return None
        raise IctalError(  # A passing fault must not demote the champion.
            f"The settings of {champion.version} could not be tried on today's data: {error} Mend "
            "that and run again, or choose with `ictal registry promote EXPERIMENT`."
        ) from None
    return None if run.why_not_eligible else run
