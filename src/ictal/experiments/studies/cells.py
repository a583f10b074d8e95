"""Running a study's cells. Each is cached by itself, and one that fails stops no other."""

import shutil
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from ictal.core.digest import code_digest, digest
from ictal.core.errors import counted
from ictal.core.files import atomic, rounded, write_json
from ictal.core.progress import say
from ictal.dataset.record import Record, corpus_names, data_digest
from ictal.dataset.splits import Split
from ictal.experiments.bench import Bench
from ictal.experiments.evaluate import evaluate_run
from ictal.experiments.rules import Rule, apply_rules
from ictal.experiments.runs import Run
from ictal.experiments.studies.convergence import against_convergence
from ictal.experiments.studies.grid import Study
from ictal.experiments.studies.plan import Cell
from ictal.experiments.tasks import task_of
from ictal.experiments.train import train
from ictal.experiments.tuning import tune
from ictal.features.suitability import against_channels
from ictal.models.base import Model, TrainingError
from ictal.scoring.counts import COUNTS
from ictal.scoring.metrics import HIGHER_IS_BETTER


@dataclass(frozen=True)
class StudyRunner:
    study: Study
    bench: Bench
    split: Split
    test: Sequence[Record]

    def fit_folds(self, cells: Sequence[Cell]) -> dict[str, str]:
        """Fit the cells' folds in one pool. Returns why each cell that cannot run cannot."""
        reasons, tasks, owners = {}, [], []
        against_model = cache(_against_model)
        for cell in cells:
            if (experiment := cell.experiment) is None:
                reasons[cell.name] = cell.misfit
            elif reason := against_model(experiment.model) or against_channels(
                experiment, experiment.reads(self.bench.records)
            ):
                reasons[cell.name] = reason
            elif not experiment.tuned:
                folds = task_of(self.bench, experiment).folds(self.split)
                tasks += [(experiment, fold) for fold in folds]
                owners += [cell.name] * len(folds)
        say(f"Cross-validating {counted(len(cells) - len(reasons), 'cell')}.")
        for name, fit in zip(owners, self.bench.fit_folds(tasks, "Training folds"), strict=True):
            if isinstance(fit, TrainingError):
                reasons.setdefault(name, str(fit))
        return reasons

    def write(self, cell: Cell, run: Run, test_folder: Path, *, rivals: int | None = None) -> None:
        """Write a cell's run or, given how many `rivals` it beat, the study's own."""
        experiment, chosen = cell.experiment, cell.follows or bool(rivals)
        assert experiment is not None
        folds = task_of(self.bench, experiment).folds(self.split)
        name = cell.name if rivals is None else self.study.name
        final = rivals is not None or self.study.bundles == "all"
        about = {"study": self.study.name, "name": cell.name, "levels": dict(cell.levels)}

        def fill(folder: Path) -> None:
            made = Run.within(folder)
            tuning = tune(self.bench, experiment, self.split)
            tuning = tuning | {"optimistic": tuning["optimistic"] or chosen}
            train(self.bench, experiment, self.split, tuning, made.folder, final=final)
            evaluate_run(name, made, self.bench, self.test, self.split.test_source, folder / "test")
            write_json(made.results_file, _with_folds(made, about))

        groups = [group for fold in folds for group in (fold.fit, fold.holdout, fold.scored)]
        everyone = [*self.bench.records, *self.test]
        key = digest(
            [name, about, final, chosen, experiment.dump(), self.split.test_source],
            [(record.id, record.digest) for record in everyone],
            [corpus_names(everyone), data_digest(everyone)],
            [self.bench.key(experiment, *groups), code_digest("experiments"), *experiment.own_code],
        )
        kept = self.bench.cache.get("cells", key, fill)
        places = {"model": run.folder, "results.json": run.results_file, "test": test_folder}
        for part, place in places.items():
            with atomic(place) as draft:
                (shutil.copytree if (kept / part).is_dir() else shutil.copyfile)(kept / part, draft)


def _against_model(model: Model) -> str | None:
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
    return results | {"cell": {**about, "unconverged": against_convergence(run.experiment, folds)}}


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
