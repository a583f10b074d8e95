"""Evaluating a bundle on some recordings, and a run on its folds and its test patients."""

from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ictal.core.files import atomic_folder
from ictal.core.messages import say
from ictal.core.parallel import Compute
from ictal.dataset.records import Record
from ictal.detector.bundle import bundle_digest, load_bundle
from ictal.experiments.crossval import Cohort
from ictal.experiments.runs import Run
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.features.preprocessing import why_not_derivable
from ictal.models.base import Predictor
from ictal.scoring.results import FORMAT, ChosenThreshold, Metrics, RunResults
from ictal.training.datasets import WindowDataset


class SavedBundle(NamedTuple):
    """A bundle on disk, in a form that a worker can load once and keep."""

    folder: Path
    plugins: Path | None
    digest: str
    """It tells a worker when another bundle has come to lie in the same folder."""


def evaluate_bundle(
    bundle: SavedBundle,
    experiment: Experiment,
    threshold: ChosenThreshold | None,
    records: Sequence[Record],
    *,
    dataset: WindowDataset,
    compute: Compute,
    split: str,
) -> tuple[Metrics, pd.DataFrame]:
    """Score any labelled recordings with a bundle, and return the metrics and the predictions.

    It needs no folds and no training. `split` says in words who the recordings are of.
    """
    task, usable = task_of(experiment), experiment.usable(records)
    scores = compute.map(partial(_score, dataset, bundle), usable, "Scoring test patients")
    predictions = task.predict(usable, np.concatenate(scores), threshold)
    return task.evaluate(predictions, records, threshold, split), task.table(predictions)


def evaluate_run(name: str, run: Run, cohort: Cohort, folder: Path) -> RunResults:
    """Compute a trained run's results, and write its predictions for test patients to `folder`."""
    experiment, training, trainer = run.experiment, run.training, cohort.trainer
    task, test, no_test = task_of(experiment), None, _why_not_tested(run, cohort)
    bundle = bundle_digest(run.bundle) if training.final else None
    cv = task.evaluate_folds(trainer.records, pd.read_parquet(run.out_of_fold), training)
    with atomic_folder(folder) as draft:
        if bundle and not no_test:
            test, predictions = evaluate_bundle(
                SavedBundle(run.bundle, run.plugins, bundle),
                experiment,
                training.threshold,
                cohort.test,
                dataset=trainer.dataset(experiment),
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
    if not (usable := run.experiment.usable(cohort.test)):
        return f"No test patient has {run.experiment.task_spec.needs}."
    if reason := why_not_derivable(run.experiment, usable):
        return reason
    if not run.training.final:
        return "Only the study's winner gets a final model, unless study.bundles is all."
    return None


def _score(dataset: WindowDataset, bundle: SavedBundle, record: Record) -> np.ndarray:
    return dataset.score(_predictor(bundle), [record])


@lru_cache(maxsize=1)
def _predictor(bundle: SavedBundle) -> Predictor:
    return load_bundle(bundle.folder, bundle.plugins)[1]
