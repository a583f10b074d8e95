"""Running a study's cells. Each is cached by itself, and one that fails stops no other."""

import shutil
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ictal.core.digest import code_digest, digest
from ictal.core.files import atomic, rounded, write_json
from ictal.core.messages import counted, say
from ictal.dataset.records import Record, corpus_names, data_digest
from ictal.dataset.splits import Split
from ictal.experiments.crossval import FoldTrainer
from ictal.experiments.evaluate import evaluate_run
from ictal.experiments.registry.gate import Rule, apply_rules
from ictal.experiments.runs import Run
from ictal.experiments.studies.settings import Cell, Study
from ictal.experiments.tasks import task_of
from ictal.experiments.train import train
from ictal.experiments.tuning import tune
from ictal.features.preprocessing import why_not_derivable
from ictal.models.base import Model, TrainingError
from ictal.scoring.metrics import COUNTS
from ictal.scoring.tasks import HIGHER_IS_BETTER
from ictal.training.settings import Optimizer, TrainingSettings

_LEAST_FALL = 0.1
_MOST_LATE_SHARE = 0.2
_MOST_LATE_GAIN = 0.02


def why_not_converged(recipe: TrainingSettings, folds: Sequence[Mapping[str, Any]]) -> str | None:
    """Say why a cell had not converged, if that is so of half its folds or more."""
    reasons = [why for fold in folds if (why := _fault(recipe, fold["history"], fold["rounds"]))]
    if 2 * len(reasons) < len(folds):
        return None
    return f"in {len(reasons)} of {len(folds)} folds, {' or '.join(dict.fromkeys(reasons))}"


def _fault(recipe: TrainingSettings, history: Mapping[str, list[float]], kept: int) -> str | None:
    def late_change(name: str) -> float:
        return _late_change(history[name], recipe.optimizer or Optimizer())

    def still_falls(name: str) -> bool:
        return -late_change(name) > _MOST_LATE_SHARE * abs(history[name][0] - history[name][-1])

    if not history:  # k-NN has no training.
        return None
    loss, patience = history["train_loss"], recipe.training.patience
    if loss[kept - 1] > (1 - _LEAST_FALL) * loss[0]:
        return "the training loss had hardly fallen"
    if "pretrain_loss" in history and still_falls("pretrain_loss"):
        return "the pre-training loss was still falling"
    if patience and len(loss) - kept >= patience:
        return None
    if "holdout_auroc" in history and late_change("holdout_auroc") > _MOST_LATE_GAIN:
        return "the holdout AUROC was still rising"
    overfits = "holdout_loss" in history and late_change("holdout_loss") > 0
    if still_falls("train_loss") and not overfits:
        return "the training loss was still falling"
    return None


def _late_change(curve: Sequence[float], optimizer: Optimizer) -> float:
    """The mean over the last quarter of the training, less that over the quarter before.

    An epoch counts by its learning rate, since any curve goes flat as the rate nears 0.
    """
    optimizer = optimizer.model_copy(update={"epochs": len(curve)})
    travelled = np.cumsum([optimizer.lr_in(epoch + 1) for epoch in range(len(curve))])
    even = np.interp(np.linspace(0.5, 1, 100), travelled / travelled[-1], curve)
    return float(even[50:].mean() - even[:50].mean())


@dataclass(frozen=True)
class StudyRunner:
    study: Study
    trainer: FoldTrainer
    split: Split
    test: Sequence[Record]

    def fit_folds(self, cells: Sequence[Cell]) -> dict[str, str]:
        """Fit the cells' folds in one pool. Returns why each cell that cannot run cannot."""
        reasons, tasks, owners = {}, [], []
        why_not_usable = cache(_why_not_usable)
        for cell in cells:
            if (experiment := cell.experiment) is None:
                reasons[cell.name] = cell.misfit
            elif reason := why_not_usable(experiment.model) or why_not_derivable(
                experiment, experiment.reads(self.trainer.records)
            ):
                reasons[cell.name] = reason
            elif not experiment.tuned:
                folds = task_of(self.trainer, experiment).folds(self.split)
                tasks += [(experiment, fold) for fold in folds]
                owners += [cell.name] * len(folds)
        say(f"Cross-validating {counted(len(cells) - len(reasons), 'cell')}.")
        for name, fit in zip(owners, self.trainer.fit_folds(tasks, "Training folds"), strict=True):
            if isinstance(fit, TrainingError):
                reasons.setdefault(name, str(fit))
        return reasons

    def write(self, cell: Cell, run: Run, test_folder: Path, *, rivals: int | None = None) -> None:
        """Write a cell's run or, given how many `rivals` it beat, the study's own."""
        experiment, chosen = cell.experiment, cell.follows or bool(rivals)
        assert experiment is not None
        folds = task_of(self.trainer, experiment).folds(self.split)
        name = cell.name if rivals is None else self.study.name
        final = rivals is not None or self.study.bundles == "all"
        about = {"study": self.study.name, "name": cell.name, "levels": dict(cell.levels)}

        def fill(folder: Path) -> None:
            made = Run.within(folder)
            tuning = tune(self.trainer, experiment, self.split)
            tuning = tuning | {"optimistic": tuning["optimistic"] or chosen}
            train(self.trainer, experiment, self.split, tuning, made.folder, final=final)
            evaluate_run(
                name, made, self.trainer, self.test, self.split.test_source, folder / "test"
            )
            write_json(made.results_file, _with_folds(made, about))

        groups = [group for fold in folds for group in (fold.fit, fold.holdout, fold.scored)]
        everyone = [*self.trainer.records, *self.test]
        key = digest(
            [name, about, final, chosen, experiment.dump(), self.split.test_source],
            [(record.id, record.digest) for record in everyone],
            [corpus_names(everyone), data_digest(everyone)],
            [
                self.trainer.key(experiment, *groups),
                code_digest("experiments"),
                *experiment.own_code,
            ],
        )
        kept = self.trainer.cache.get("cells", key, fill)
        places = {"model": run.folder, "results.json": run.results_file, "test": test_folder}
        for part, place in places.items():
            with atomic(place) as draft:
                (shutil.copytree if (kept / part).is_dir() else shutil.copyfile)(kept / part, draft)


def _why_not_usable(model: Model) -> str | None:
    try:
        model.borrowed()
    except TrainingError as error:
        return f"{error} Then run `dvc repro --force --downstream study`."
    return None


def _with_folds(run: Run, about: Mapping[str, Any]) -> dict[str, Any]:
    """Add what a study's tables show to the results of an experiment."""
    results, folds = run.results, run.training["folds"]
    for metric in (name for name in folds[0]["metrics"] if name not in COUNTS):
        values = [fold["metrics"][metric] for fold in folds]
        mean, deviation = (
            (None, None) if None in values else (statistics.mean(values), statistics.stdev(values))
        )
        spread = {f"{metric}_fold_mean": mean, f"{metric}_fold_sd": deviation}
        results["cv"]["metrics"] |= rounded(spread)
    return results | {"cell": {**about, "unconverged": why_not_converged(run.experiment, folds)}}


def fold_merit(run: Run, metric: str) -> float | None:
    """The metric's mean over the folds, with its sign turned so that more is better."""
    value = run.results["cv"]["metrics"][f"{metric}_fold_mean"]
    return value if value is None or HIGHER_IS_BETTER[metric] else -value


def best_cell(runs: Mapping[str, Run], metric: str, rules: Mapping[str, Rule]) -> str:
    """The best on the cross-validated metric, among those that pass the rules if any does."""

    def merit(name: str) -> tuple[bool, float]:
        cv = runs[name].results["cv"]
        value, sign = cv["metrics"][metric], 1 if HIGHER_IS_BETTER[metric] else -1
        passes = not any(finding.fails for finding in apply_rules(rules, cv, None))
        return passes, -float("inf") if value is None else sign * value

    return max(sorted(runs), key=merit)
