"""Registering a bundle that was made outside the pipeline, such as by `ictal calibrate`.

Every version has metrics on the project's folds, so that it can be compared with the others.
"""

import shutil
import tempfile
from pathlib import Path

from ictal.core.files import write_json
from ictal.core.messages import IctalError, say
from ictal.dataset.records import data_digest
from ictal.detector.bundle import copy_bundle
from ictal.experiments.crossval import Cohort
from ictal.experiments.evaluate import evaluate_run, why_not_evaluable
from ictal.experiments.parents import as_it_is, starting_from
from ictal.experiments.registry.history import Version
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.runs import Run, SearchResult
from ictal.experiments.saved import SavedBundle
from ictal.experiments.train import train
from ictal.pipeline.cohort import load_cohort
from ictal.pipeline.project import Project
from ictal.scoring.results import ChosenThreshold


def register_bundle(project: Project, bundle: SavedBundle, name: str) -> Version:
    """Score a bundle on the project's patients, and give it a version under this name."""
    registry, experiment = project.registry(bundle.manifest.task), bundle.experiment
    if known := [one for one in registry.history.distinct if one.bundle == bundle.digest]:
        return known[-1]
    rivals = [one for one in project.params.candidates.values() if one.task == experiment.task]
    if any(one.targets != experiment.targets for one in rivals):
        raise IctalError(f"{bundle.folder} looks for other seizure types than the project does.")
    cohort = load_cohort(project, experiment.targets)
    if reason := why_not_evaluable(experiment, cohort.trainer.records):
        raise IctalError(f"{bundle.folder} cannot be scored on the project's patients. {reason}")
    with tempfile.TemporaryDirectory() as scratch:
        run = Run.within(Path(scratch))
        if origin := _before_calibration(registry, bundle, cohort):
            _recalibrate(origin, bundle, run)
        else:
            say(f"Scoring {name} on the project's patients. Nothing is trained.")
            experiment = starting_from(as_it_is(bundle, name), bundle, project.cache, name)
            train(cohort.trainer, experiment, cohort.split, SearchResult.untuned(), run.folder)
        evaluate_run(name, run, cohort, Path(scratch, "test")).save(run.results_file)
        return registry.register([run], by_hand=True)[0]


def _before_calibration(registry: ModelRegistry, bundle: SavedBundle, cohort: Cohort) -> Run | None:
    """Find the version on today's data that differs from a bundle only in its threshold."""
    for step in reversed(bundle.data.lineage):
        if step.method != "calibrated":
            break
        for version in (one for one in registry.history.distinct if one.bundle == step.parent):
            run = registry.require(version)
            if run.results.cv.data.digest == data_digest(cohort.trainer.records):
                return run
    return None


def _recalibrate(origin: Run, bundle: SavedBundle, run: Run) -> None:
    """Give the bundle its parent's out-of-fold scores, since its weights saw these patients."""
    fixed = bundle.experiment.chain.fixed
    assert fixed
    shutil.copytree(origin.folder, run.folder, copy_function=shutil.copyfile)
    shutil.rmtree(run.bundle)
    (run.folder / origin.results_file.name).unlink()
    copy_bundle(bundle.folder, run.bundle)
    threshold = ChosenThreshold(value=fixed.value, reason="set by `ictal calibrate`")
    write_json(run.training_file, origin.training.replace(threshold=threshold).dump())
