"""Training an experiment: its folds, and then the bundle that is fitted on all of them."""

import statistics
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.files import atomic_folder, write_json
from ictal.core.messages import say
from ictal.core.settings import plugins_in
from ictal.dataset.splits import Split
from ictal.detector.bundle import copy_bundle, save_bundle
from ictal.detector.lineage import TrainingData
from ictal.experiments.crossval import FinalFit, FoldTrainer, ScoredFold
from ictal.experiments.parents import baselines_of, cached_parent, save_descendant
from ictal.experiments.runs import FoldSummary, Run, SearchResult, TrainingSummary
from ictal.experiments.saved import SavedBundle
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.experiments.tasks.base import Task
from ictal.scoring.results import FORMAT, ChosenThreshold


def train(
    trainer: FoldTrainer,
    experiment: Experiment,
    split: Split,
    search: SearchResult,
    folder: Path,
    *,
    final: bool = True,
    repeat: bool = False,
) -> None:
    """Train an experiment with the values that its search chose, and write a run's folder.

    Without `final`, it is only cross-validated, and gets no bundle. A `repeat` is another run's
    cross-validation with a further seed, or a baseline of a fine-tuned model.
    """
    best = experiment.with_values(search.values)
    task, folds = task_of(best), trainer.folds(best, split)
    jobs = [(best, fold) for fold in folds]
    reported = scored = trainer.cross_validate(jobs, repeat=repeat or bool(search.fold_values))
    if search.fold_values:  # After a nested search, each fold is reported with its own values.
        nested = map(experiment.with_values, search.fold_values)
        reported = trainer.cross_validate(list(zip(nested, folds, strict=True)), repeat=repeat)
    threshold = task.final_threshold(task.join([fold.predictions for fold in scored]))
    rounds = statistics.median_high(fold.fit.summary.rounds for fold in scored)
    fit = trainer.fit_final(best, rounds) if final else None
    records, parent = best.trained_on(trainer.records), cached_parent(trainer.cache, best)
    data = TrainingData.of(records, best.targets, best.classes)

    with atomic_folder(folder) as draft:
        run = Run(draft, Path())
        for plugin in plugins_in(best):
            plugin.save(run.plugins)
        if parent and not repeat:
            copy_bundle(parent, run.parent)

        def save(bundle: Path, weights: Path, chosen: ChosenThreshold | None) -> None:
            manifest = task.manifest(trainer.records, chosen)
            if parent:
                source = SavedBundle.at(parent, run.plugins)
                save_descendant(bundle, source, manifest, weights, best, records)
            else:
                save_bundle(bundle, manifest, weights, data)

        if fit:
            save(run.bundle, fit.weights, threshold)
            _describe_bundle(trainer, best, fit, threshold)
        if best.learns and (value := best.training.first_stage_threshold()) is not None:
            _write_mistakes(reported, fit, run.first_stage)
            if fit:
                first = ChosenThreshold(value=value, reason="what its false alarms were judged by")
                save(run.first_stage / "bundle", fit.first_weights, first)
        _out_of_fold(task, reported).to_parquet(run.out_of_fold, index=False)
        undefined = task.undefined_metrics(trainer.records)
        summary = TrainingSummary(
            format=FORMAT,
            settings=best.stored(),
            settings_digest=search.settings_digest or experiment.settings_digest(),
            threshold=threshold,
            tuning=search,
            final=fit.summary if fit else None,
            folds=[_fold_summary(task, fold, undefined) for fold in reported],
            unseeded_digest=experiment.unseeded_digest(),
        )
        write_json(run.training_file, summary.dump())
        for seed, again in experiment.further_seeds().items():
            train(trainer, again, split, search, run.repeat(seed).folder, final=False, repeat=True)
        if parent and not repeat:
            for key, other in baselines_of(best, SavedBundle.at(parent, run.plugins)).items():
                place, untuned = run.baseline(key).folder, SearchResult.untuned()
                train(trainer, other, split, untuned, place, final=False, repeat=True)


def _describe_bundle(
    trainer: FoldTrainer, experiment: Experiment, fit: FinalFit, threshold: ChosenThreshold | None
) -> None:
    if threshold:
        say(f"The bundle's threshold is {threshold.value:.3f}: {threshold.reason}.")
    if experiment.learns and (too_short := fit.summary.windows.too_short):
        in_copies = " That is the sum over all copies." * bool(experiment.copies)
        say(trainer.dataset(experiment).TOO_SHORT.format(too_short) + in_copies)
    if (model := experiment.model).HOLDS_PATIENT_DATA:
        say(f"A {model.name} bundle holds features of the training patients. Share it as such.")


def _write_mistakes(folds: Sequence[ScoredFold], final: FinalFit | None, folder: Path) -> None:
    found = {f"fold {number}": fold.fit.mistakes for number, fold in enumerate(folds, start=1)}
    found |= {"final": final.mistakes} if final else {}
    tables = {fit: table for fit, table in found.items() if table is not None}
    if flawless := [fit for fit, table in tables.items() if table.empty]:
        say(f"The first model made no mistakes, so no second was trained: {', '.join(flawless)}.")
    folder.mkdir()
    if tables:  # A nested search may have chosen another strategy.
        mistakes = pd.concat(table.assign(fit=fit) for fit, table in tables.items())
        mistakes.to_parquet(folder / "mistakes.parquet", index=False)


def _out_of_fold(task: Task[Any], folds: Sequence[ScoredFold]) -> pd.DataFrame:
    predictions = [fold.predictions for fold in folds]
    numbers = task.fold_of_rows(predictions).astype(np.int16) + 1
    return task.table(task.join(predictions)).assign(fold=numbers)


def _fold_summary(task: Task[Any], fold: ScoredFold, undefined: Collection[str]) -> FoldSummary:
    pooled, fit = task.pool(fold.predictions), fold.fit.summary
    summary = FoldSummary(
        patients=sorted(pooled.patients),
        threshold=fold.threshold,
        rounds=fit.rounds,
        windows=fit.windows,
        metrics=pooled.metrics | dict.fromkeys(undefined),
        history=fit.history,
    )
    return summary.replace(embedding=fit.embedding) if fit.embedding else summary
