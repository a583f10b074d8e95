"""Training an experiment: its folds, then the bundle that is fitted on all of them."""

import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.core.digest import digest
from ictal.core.files import atomic_folder, rounded, write_json
from ictal.core.messages import say
from ictal.dataset.records import corpus_names
from ictal.dataset.splits import Fold, Split
from ictal.detector.bundle import Manifest, save_bundle
from ictal.experiments.crossval import FinalFit, FoldTrainer
from ictal.experiments.runs import FORMAT, Run
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.experiments.tasks.base import ScoredFold, Task
from ictal.features.preprocessing import Preprocessing
from ictal.models.base import TrainingError
from ictal.scoring.postprocess import Choice
from ictal.training.strategies.supervised import ErrorAware


def cross_validate(
    trainer: FoldTrainer, fits: Sequence[tuple[Experiment, Fold]]
) -> list[ScoredFold[Any]]:
    scored = []
    for (experiment, fold), fit in zip(
        fits, trainer.fit_folds(fits, "Training folds"), strict=True
    ):
        if isinstance(fit, TrainingError):
            raise fit
        scored.append(task_of(trainer, experiment).score_fold(fold, fit))
    return scored


def train(
    trainer: FoldTrainer,
    experiment: Experiment,
    split: Split,
    tuning: Mapping[str, Any],
    folder: Path,
    *,
    final: bool = True,
) -> None:
    """Write a run's folder. Without `final`, it is cross-validated and gets no bundle."""
    best = experiment.with_values(tuning["values"])
    task = task_of(trainer, best)
    folds = task.folds(split)
    reported = own = cross_validate(trainer, [(best, fold) for fold in folds])
    if tuning["fold_values"]:
        nested = map(experiment.with_values, tuning["fold_values"])
        reported = cross_validate(trainer, list(zip(nested, folds, strict=True)))
    pooled = task.join([fold.scored for fold in own])
    threshold, hidden = task.threshold(pooled), task.unborne(pooled)
    with atomic_folder(folder) as draft:
        run = Run(draft, Path())
        fit = _bundle(task, own, threshold, run.bundle) if final else None
        if plugin := best.model.PLUGIN:
            plugin.save(run.plugins)
        if isinstance(best.training, ErrorAware):
            _first_stage(task, best.training, reported, fit, run.first_stage)
        _out_of_fold(task, reported).to_parquet(run.out_of_fold, index=False)
        summary = {
            "format": FORMAT,
            "settings": best.stored(),
            # Stands for the block in the params, whatever values a search then picks.
            "declared": tuning.get("declared") or digest(experiment.stored(), *experiment.own_code),
            "threshold": threshold and threshold._asdict(),
            "tuning": tuning,
            "final": fit and rounded(fit.log),
            "folds": [_summary(task, fold, hidden) for fold in reported],
        }
        write_json(run.training_file, summary)


def _out_of_fold(task: Task[Any], folds: Sequence[ScoredFold[Any]]) -> pd.DataFrame:
    table = task.table(task.join([fold.scored for fold in folds]))
    return table.assign(fold=task.fold_numbers(folds))


def _bundle(
    task: Task[Any], own: Sequence[ScoredFold[Any]], threshold: Choice | None, folder: Path
) -> FinalFit:
    """Fit on everyone, for as long as the folds did."""
    trainer, best = task.trainer, task.experiment
    chosen = f" Its threshold is {threshold.value:.3f}: {threshold.reason}." if threshold else ""
    say(f"Training the final model.{chosen}")
    fit = trainer.fit_final(best, statistics.median_high(fold.fit.rounds for fold in own))
    if too_short := fit.log["windows"]["too_short"]:
        say(trainer.feed(best).TOO_SHORT.format(too_short))
    if best.model.HOLDS_PATIENT_DATA:
        say(
            f"A {best.model.name} bundle holds features of the training patients. Share it as such."
        )
    save_bundle(folder, _manifest(task, threshold), fit.weights)
    return fit


def _manifest(task: Task[Any], threshold: Choice | None) -> Manifest:
    best = task.experiment
    return Manifest(
        **{key: getattr(best, key) for key in (*Preprocessing.model_fields, "task", "model")},
        **task.manifest(threshold),
        trained_on=corpus_names(task.trainer.records),
    )


def _first_stage(
    task: Task[Any],
    scheme: ErrorAware,
    folds: Sequence[ScoredFold[Any]],
    final: FinalFit | None,
    folder: Path,
) -> None:
    mined = {f"fold {number}": fold.fit.mistakes for number, fold in enumerate(folds, start=1)}
    mined |= {"final": final.mistakes} if final else {}
    tables = {fit: table for fit, table in mined.items() if table is not None}
    if flawless := [fit for fit, table in tables.items() if table.empty]:
        say(f"The first model made no mistakes, so no second was trained: {', '.join(flawless)}.")
    folder.mkdir()
    if tables:  # A nested search may have chosen another scheme.
        mistakes = pd.concat(table.assign(fit=fit) for fit, table in tables.items())
        mistakes.to_parquet(folder / "mistakes.parquet", index=False)
    if final:
        threshold = Choice(scheme.false_above, "what its false alarms were judged by")
        save_bundle(folder / "bundle", _manifest(task, threshold), final.first_weights)


def _summary(task: Task[Any], fold: ScoredFold[Any], hidden: list[str]) -> dict[str, Any]:
    headline = task.headline(fold.scored)
    return {
        "patients": sorted(headline["patients"]),
        "threshold": fold.threshold and fold.threshold._asdict(),
        "rounds": fold.fit.rounds,
        "windows": fold.fit.windows,
        "metrics": headline["metrics"] | dict.fromkeys(hidden),
        "history": rounded(fold.fit.history),
    } | ({"embedding": fold.fit.embedding} if fold.fit.embedding else {})
