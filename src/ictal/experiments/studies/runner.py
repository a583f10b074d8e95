"""Running a study's cells. Each is cached by itself, and one that fails stops no other."""

import shutil
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from ictal.core.digest import code_digest, digest
from ictal.core.files import atomic, rounded
from ictal.core.messages import counted, say
from ictal.dataset.records import corpus_names, data_digest
from ictal.experiments.crossval import Cohort, FoldJob
from ictal.experiments.evaluate import evaluate_run
from ictal.experiments.monitor import Place
from ictal.experiments.registry.gate import Rule, apply_rules
from ictal.experiments.runs import FoldSummary, Run
from ictal.experiments.studies.settings import Cell, Study
from ictal.experiments.train import train
from ictal.experiments.tuning import tune
from ictal.features.preprocessing import why_not_derivable
from ictal.models.base import Model, TrainingError
from ictal.scoring.metrics import COUNTS, sign_of
from ictal.scoring.results import Number, StudyCell, mean_over_seeds
from ictal.training.settings import Optimizer, TrainingSettings

_CELLS = "cells"
_LEAST_FALL = 0.1
_MOST_LATE_SHARE = 0.2
_MOST_LATE_GAIN = 0.02


@dataclass(frozen=True)
class StudyRunner:
    """Trains and evaluates the cells of one study on one cohort."""

    study: Study
    cohort: Cohort
    """Its trainer's listener is told of each cell's fits, under the cell's name."""

    def fit_folds(self, cells: Sequence[Cell]) -> dict[str, str]:
        """Fit all the cells' folds in one pool of workers. Return why any cell cannot run."""
        trainer, why_not_usable = self.cohort.trainer, cache(_why_not_usable)
        reasons, places = {}, []
        jobs: list[FoldJob] = []
        for cell in cells:
            if (experiment := cell.experiment) is None:
                reasons[cell.name] = cell.why_not_valid
            elif reason := why_not_usable(experiment.model) or why_not_derivable(
                experiment, experiment.usable(trainer.records)
            ):
                reasons[cell.name] = reason
            elif not experiment.space:
                folds = trainer.folds(experiment, self.cohort.split)
                jobs += [(experiment, fold) for fold in folds]
                places += [Place(cell.name, "fold", at + 1) for at in range(len(folds))]
        say(f"Cross-validating {counted(len(cells) - len(reasons), 'cell')}.")
        for place, fit in zip(
            places, trainer.fit_folds(jobs, "Training folds", places), strict=True
        ):
            if isinstance(fit, TrainingError):
                reasons.setdefault(place.experiment, str(fit))
        return reasons

    def write(self, cell: Cell, run: Run, test_folder: Path, *, rivals: int | None = None) -> None:
        """Write a cell's run. Given how many `rivals` it beat, write it as the study's own run."""
        experiment, (trainer, split) = cell.experiment, (self.cohort.trainer, self.cohort.split)
        assert experiment is not None
        name = cell.name if rivals is None else self.study.name
        trainer = replace(trainer, name=name)
        final = rivals is not None or self.study.bundles == "all"
        search = tune(trainer, experiment, split)
        if cell.chosen_by_results or rivals:
            search = search.replace(optimistic=True)
        everyone = [*trainer.records, *self.cohort.test]
        sides = [side for fold in trainer.folds(experiment, split) for side in fold.sides]
        key = digest(
            [name, self.study.name, cell.name, dict(cell.levels), final, split.test_source],
            [experiment.dump(), experiment.settings_digest(), search.dump()],
            [(record.id, record.digest) for record in everyone],
            [corpus_names(everyone), data_digest(everyone), code_digest(__name__)],
            [trainer.key(variant, *sides) for variant in experiment.variants()],
        )
        if not trainer.cache.has(_CELLS, key):
            with trainer.cache.writing(_CELLS, key) as folder:
                made = Run.within(folder)
                train(trainer, experiment, split, search, made.folder, final=final)
                self._evaluate(name, cell, made, folder / "test")
        kept = trainer.cache.path(_CELLS, key)
        places = {"model": run.folder, "results.json": run.results_file, "test": test_folder}
        for part, place in places.items():
            with atomic(place) as draft:
                (shutil.copytree if (kept / part).is_dir() else shutil.copyfile)(kept / part, draft)

    def _evaluate(self, name: str, cell: Cell, run: Run, test_folder: Path) -> None:
        results, folds = evaluate_run(name, run, self.cohort, test_folder), run.training.folds
        about = StudyCell(
            study=self.study.name,
            name=cell.name,
            levels=dict(cell.levels),
            unconverged=why_not_converged(run.experiment, folds),
        )
        cv = results.cv.replace(metrics=results.cv.metrics | _over_folds(folds))
        cv = cv.replace(smoke=True) if self.study.smoke else cv
        results.replace(cv=cv, cell=about).save(run.results_file)


def _why_not_usable(model: Model) -> str | None:
    try:
        model.external_digest()
    except TrainingError as error:
        return f"{error} Then run `dvc repro --force --downstream study`."
    return None


def _over_folds(folds: Sequence[FoldSummary]) -> dict[str, Number | None]:
    found: dict[str, Number | None] = {}
    for metric in (name for name in folds[0].metrics if name not in COUNTS):
        found |= mean_and_sd(metric, [fold.metrics[metric] for fold in folds])
    return found


def mean_and_sd(metric: str, by_fold: Sequence[Number | None]) -> dict[str, Number | None]:
    """Return a metric's mean and standard deviation over the folds, as papers report them."""
    values = [value for value in by_fold if value is not None]
    defined = len(values) == len(by_fold)
    found = {
        f"{metric}_fold_mean": statistics.mean(values) if defined else None,
        f"{metric}_fold_sd": statistics.stdev(values) if defined else None,
    }
    return rounded(found)


def fold_mean(run: Run, metric: str) -> float | None:
    """Return a cell's mean of the metric over the folds, negated if lower is better."""
    value = run.results.cv.metrics[f"{metric}_fold_mean"]
    return None if value is None else sign_of(metric) * value


def best_cell(runs: Mapping[str, Run], metric: str, rules: Mapping[str, Rule]) -> str:
    """Name the best on the cross-validated metric, among those that pass the rules if any does."""

    def rank(name: str) -> tuple[bool, float]:
        cv = runs[name].results.cv
        passes = not any(one.fails for one in apply_rules(rules, cv, None))
        value = mean_over_seeds(cv, metric)
        return passes, -float("inf") if value is None else sign_of(metric) * value

    return max(sorted(runs), key=rank)


def why_not_converged(settings: TrainingSettings, folds: Sequence[FoldSummary]) -> str | None:
    """Say why a cell's learning curves had not converged, if so in half of its folds or more."""
    reasons = [why for fold in folds if (why := _why_fold_not_converged(settings, fold))]
    if 2 * len(reasons) < len(folds):
        return None
    return f"in {len(reasons)} of {len(folds)} folds, {' or '.join(dict.fromkeys(reasons))}"


def _why_fold_not_converged(settings: TrainingSettings, fold: FoldSummary) -> str | None:
    curves = {name: np.array(curve, float) for name, curve in fold.history.items()}

    def late_change(name: str) -> float:
        return _late_change(curves[name], settings.optimizer or Optimizer())

    def still_falls(name: str) -> bool:
        return -late_change(name) > _MOST_LATE_SHARE * abs(curves[name][0] - curves[name][-1])

    if not curves:  # k-NN has no training.
        return None
    loss, patience = curves["train_loss"], settings.training.patience
    if loss[fold.rounds - 1] > (1 - _LEAST_FALL) * loss[0]:
        return "the training loss had hardly fallen"
    if "pretrain_loss" in curves and still_falls("pretrain_loss"):
        return "the pre-training loss was still falling"
    if patience and len(loss) - fold.rounds >= patience:
        return None
    if "holdout_auroc" in curves and late_change("holdout_auroc") > _MOST_LATE_GAIN:
        return "the validation AUROC was still rising"
    overfits = "holdout_loss" in curves and late_change("holdout_loss") > 0
    if still_falls("train_loss") and not overfits:
        return "the training loss was still falling"
    return None


def _late_change(curve: np.ndarray, optimizer: Optimizer) -> float:
    """Return a curve's mean over the last quarter of training, minus that over the quarter before.

    An epoch counts by its learning rate, since any curve goes flat as the rate nears 0.
    """
    optimizer = optimizer.model_copy(update={"epochs": len(curve)})
    progress = np.cumsum([optimizer.lr_in(epoch + 1) for epoch in range(len(curve))])
    even = np.interp(np.linspace(0.5, 1, 100), progress / progress[-1], curve)
    return float(even[50:].mean() - even[:50].mean())
