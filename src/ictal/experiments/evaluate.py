"""Evaluating a bundle on some recordings, and a run on its folds and its test patients."""

import re
import tempfile
from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ictal.core.cache import Cache
from ictal.core.files import atomic_folder
from ictal.core.messages import say
from ictal.core.parallel import Compute
from ictal.dataset.classes import targeting
from ictal.dataset.records import Record
from ictal.detector.bundle import Manifest, TrainingData, bundle_digest, load_bundle
from ictal.experiments.crossval import Cohort
from ictal.experiments.runs import Run
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.experiments.tasks.base import Task
from ictal.features.preprocessing import Preprocessing, why_not_derivable
from ictal.features.store import close_maps
from ictal.models.base import Predictor
from ictal.scoring.results import FORMAT, Metrics, RunResults


class SavedBundle(NamedTuple):
    """A bundle on disk, in a form that a worker can load once and keep."""

    folder: Path
    plugins: Path | None
    digest: str
    """It tells a worker when another bundle has come to lie in the same folder."""

    @classmethod
    def at(cls, folder: Path, plugins: Path | None) -> Self:
        return cls(folder, plugins, bundle_digest(folder))

    @property
    def manifest(self) -> Manifest:
        return _loaded(self)[0]

    @property
    def experiment(self) -> Experiment:
        """An experiment with what the bundle knows of its own: all that scoring depends on."""
        manifest, data = self.manifest, TrainingData.load(self.folder)
        block = {key: getattr(manifest, key) for key in (*Preprocessing.model_fields, "model")}
        block |= {"task": manifest.task, "postprocess": manifest.postprocess}
        if data:
            block |= {"targets": data.targets, "classes": data.classes}
        else:  # The earliest bundles give their targets only in words, and one code for a class.
            named = re.search(r"\(([^()]*) against the rest\)$", manifest.trained_on)
            classes = {name: [code] for name, code in (manifest.classes or {}).items()}
            block |= {"targets": named[1].split(", ") if named else (), "classes": classes or None}
        return Experiment.parse(block, self.folder, self.plugins)


def evaluate_bundle(
    bundle: SavedBundle,
    records: Sequence[Record],
    *,
    data: Path,
    cache: Cache | None,
    compute: Compute,
    split: str,
) -> tuple[Metrics, pd.DataFrame]:
    """Score any labelled recordings with a bundle, and return the metrics and the predictions.

    It needs no folds and no training. `data` is the folder of the corpora, and `split` says in
    words who the recordings are of. With no `cache`, features are kept only while they are in use.
    """
    experiment = bundle.experiment
    task, records = task_of(experiment), targeting(records, experiment.targets)
    usable, threshold = experiment.usable(records), task.fixed_threshold
    scores = compute.map(partial(_score, task, bundle, data, cache), usable, "Scoring recordings")
    predictions = task.predict(usable, np.concatenate(scores), threshold)
    return task.evaluate(predictions, records, threshold, split), task.table(predictions)


def why_not_evaluable(experiment: Experiment, records: Sequence[Record]) -> str | None:
    """Say why a model of this experiment cannot be scored on these recordings, if that is so."""
    if not (usable := experiment.usable(records)):
        return why_not_derivable(experiment, experiment.task_spec.usable(records)) or (
            f"No test patient has {experiment.task_spec.needs}."
        )
    return why_not_derivable(experiment, usable)


def evaluate_run(name: str, run: Run, cohort: Cohort, folder: Path) -> RunResults:
    """Compute a trained run's results, and write its predictions for test patients to `folder`."""
    experiment, training, trainer = run.experiment, run.training, cohort.trainer
    task, test, no_test = task_of(experiment), None, _why_not_tested(run, cohort)
    bundle = bundle_digest(run.bundle) if training.final else None
    cv, *repeats = (
        task.evaluate_folds(
            trainer.records, pd.read_parquet(one.out_of_fold), one.training, cohort.split
        )
        for one in (run, *map(run.repeat, experiment.further_seeds()))
    )
    if repeats:
        cv = cv.replace(repeats=[one.without_curves() for one in repeats])
    with atomic_folder(folder) as draft:
        if bundle and not no_test:
            test, predictions = evaluate_bundle(
                SavedBundle(run.bundle, run.plugins, bundle),
                cohort.test,
                data=trainer.data,
                cache=trainer.cache,
                compute=trainer.compute,
                split=f"test patients: {cohort.split.test_source}",
            )
            predictions.to_parquet(draft / "test.parquet", index=False)
        else:
            (draft / "no_test.txt").write_text(f"{no_test}\n", encoding="utf-8")
            if bundle:
                say(f"{name} has no test metrics. {no_test}")
    return RunResults(
        format=FORMAT,
        experiment=name,
        task=experiment.task,
        bundle=bundle,
        settings=training.settings,
        settings_digest=training.settings_digest,
        threshold=training.threshold,
        optimistic=training.tuning.optimistic,
        no_test=no_test,
        cv=cv.replace(folds_digest=task.folds_digest(trainer.records, cohort.split)),
        test=test,
    )


def _why_not_tested(run: Run, cohort: Cohort) -> str | None:
    if not cohort.test:
        return f"{cohort.split.test_source.capitalize()}."
    if reason := why_not_evaluable(run.experiment, cohort.test):
        return reason
    if not run.training.final:
        return "Only the study's winner gets a final model, unless study.bundles is all."
    return None


def _score(
    task: Task[Any], bundle: SavedBundle, data: Path, cache: Cache | None, record: Record
) -> np.ndarray:
    if cache:
        return task.dataset(data, cache).score(_loaded(bundle)[1], [record])
    with tempfile.TemporaryDirectory() as scratch:
        try:
            return _score(task, bundle, data, Cache(Path(scratch)), record)
        finally:
            close_maps()


@lru_cache(maxsize=1)
def _loaded(bundle: SavedBundle) -> tuple[Manifest, Predictor]:
    return load_bundle(bundle.folder, bundle.plugins)
