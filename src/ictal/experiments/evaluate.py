"""Evaluating a run: its out-of-fold scores, and its bundle on the test patients."""

from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.core.files import atomic_folder, write_json
from ictal.core.messages import say
from ictal.dataset.records import Record
from ictal.detector.bundle import bundle_digest, load_bundle
from ictal.experiments.crossval import FoldTrainer
from ictal.experiments.runs import FORMAT, Run
from ictal.experiments.tasks import task_of
from ictal.features.preprocessing import why_not_derivable
from ictal.models.base import Predictor
from ictal.training.datasets import Feed


def evaluate_run(
    name: str,
    run: Run,
    trainer: FoldTrainer,
    test: Sequence[Record],
    test_source: str,
    folder: Path,
) -> None:
    """Write the run's results, and its scores on the test patients into `folder`."""
    experiment = run.experiment
    task, tuning, used = (
        task_of(trainer, experiment),
        run.training["tuning"],
        experiment.reads(test),
    )
    no_test = why_not_derivable(experiment, used) if test else f"{test_source.capitalize()}."
    if test and not used:
        wanted = "a seizure of these classes" if experiment.classes else "an ECG"
        no_test = f"No test patient has {wanted}."
    if not (run.training["final"] or no_test):
        no_test = "Only the study's winner gets a final model, unless study.bundles is all."
    results = {
        "format": FORMAT,
        "experiment": name,
        "task": experiment.task,
        "bundle": bundle_digest(run.bundle) if run.training["final"] else None,
        "settings": run.training["settings"],
        "declared": run.training["declared"],
        "threshold": run.training["threshold"],
        "optimistic": tuning["optimistic"],
        "no_test": no_test,
        "cv": task.cv_figures(pd.read_parquet(run.out_of_fold), run.training),
        "test": None,
    }
    with atomic_folder(folder) as draft:
        if no_test:
            if results["bundle"]:
                say(f"{name} has no test figure. {no_test}")
            (draft / "no_test.txt").write_text(f"{no_test}\n", encoding="utf-8")
        else:
            score = partial(
                _score, trainer.feed(experiment), run.bundle, run.plugins, results["bundle"]
            )
            raw = np.concatenate(trainer.compute.map(score, used, "Scoring test patients"))
            threshold = run.training["threshold"] and run.training["threshold"]["value"]
            scored = task.decide(used, raw, threshold)
            task.table(scored).to_parquet(draft / "test.parquet", index=False)
            split = {"split": f"test patients: {test_source}"}
            results["test"] = split | task.figures(scored, test, threshold)
    write_json(run.results_file, results)


def _score(feed: Feed, bundle: Path, plugins: Path, digest: str, record: Record) -> np.ndarray:
    return feed.score(_predictor(bundle, plugins, digest), [record])


@lru_cache(maxsize=1)
def _predictor(bundle: Path, plugins: Path, digest: str) -> Predictor:
    """A worker loads a bundle once. It may live to see another at the same path."""
    return load_bundle(bundle, plugins)[1]
