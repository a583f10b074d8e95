"""Evaluating a bundle on some recordings, and a run on its folds and its test patients."""

import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ictal.core.cache import Cache
from ictal.core.files import atomic_folder
from ictal.core.messages import say
from ictal.core.parallel import Compute
from ictal.dataset.classes import targeting
from ictal.dataset.records import Record
from ictal.detector.bundle import bundle_digest
from ictal.experiments.crossval import Cohort
from ictal.experiments.parents import baselines_of, marked_if_seen
from ictal.experiments.runs import Run
from ictal.experiments.saved import SavedBundle
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.experiments.tasks.base import Task
from ictal.features.preprocessing import why_not_derivable
from ictal.features.store import close_maps
from ictal.scoring.results import FORMAT, Metrics, RunResults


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
    predictions = task.predict(usable, raw_scores(bundle, usable, data, cache, compute), threshold)
    return task.evaluate(predictions, records, threshold, split), task.table(predictions)


def raw_scores(
    bundle: SavedBundle,
    records: Sequence[Record],
    data: Path,
    cache: Cache | None,
    compute: Compute,
) -> np.ndarray:
    """Return a bundle's scores before post-processing, with the recordings end to end."""
    score = partial(_score, task_of(bundle.experiment), bundle, data, cache)
    long, rest = compute.long_ones_apart(range(len(records)), lambda at: len(records[at].timeline))
    found = {at: score(records[at], compute) for at in long}
    each = compute.map(score, [records[at] for at in rest], "Scoring recordings")
    found |= zip(rest, each, strict=True)
    return np.concatenate([found[at] for at in range(len(records))])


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
    parent = SavedBundle.at(run.parent, run.plugins) if experiment.parent else None

    def cross_validated(one: Run) -> Metrics:
        predictions, own = pd.read_parquet(one.out_of_fold), task_of(one.experiment)
        found = own.evaluate_folds(trainer.records, predictions, one.training, cohort.split)
        return marked_if_seen(found, one.experiment, parent, trainer.records)

    cv, *repeats = map(cross_validated, (run, *map(run.repeat, experiment.further_seeds())))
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
            test = marked_if_seen(test, experiment, parent, cohort.test)
            predictions.to_parquet(draft / "test.parquet", index=False)
        else:
            (draft / "no_test.txt").write_text(f"{no_test}\n", encoding="utf-8")
            if bundle:
                say(f"{name} has no test metrics. {no_test}")
    results = RunResults(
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
    if not (parent and (baselines := baselines_of(experiment, parent))):
        return results
    found = {key: cross_validated(run.baseline(key)).without_curves() for key in baselines}
    return results.replace(baselines=found)


def _why_not_tested(run: Run, cohort: Cohort) -> str | None:
    if not cohort.test:
        return f"{cohort.split.test_source.capitalize()}."
    if reason := why_not_evaluable(run.experiment, cohort.test):
        return reason
    if not run.training.final:
        return "Only the study's winner gets a final model, unless study.bundles is all."
    return None


def _score(
    task: Task[Any],
    bundle: SavedBundle,
    data: Path,
    cache: Cache | None,
    record: Record,
    compute: Compute | None = None,
) -> np.ndarray:
    """With a `compute`, all of its cores work on the features."""
    if cache:
        dataset = task.dataset(data, cache)
        if compute:
            dataset.fill([record], compute)
        predictor = bundle.predictor
        with threadpool_limits(1) if compute else nullcontext():  # Scores must equal a worker's.
            return dataset.score(predictor, [record])
    with tempfile.TemporaryDirectory() as scratch:
        try:
            return _score(task, bundle, data, Cache(Path(scratch)), record, compute)
        finally:
            close_maps()
