"""Training an experiment: its folds, then the bundle that is fitted on all of them."""

import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ictal.core.digest import digest
from ictal.core.files import atomic_folder, rounded, write_json
from ictal.core.progress import say
from ictal.dataset.record import corpus_names
from ictal.dataset.splits import Fold
from ictal.detector.bundle import Manifest, save_bundle
from ictal.experiments.bench import Bench
from ictal.experiments.crossval import Scored, ScoredFold, cross_validate
from ictal.experiments.experiment import Experiment
from ictal.experiments.runs import FORMAT, Run, write_predictions
from ictal.scoring.evaluation import unborne
from ictal.scoring.postprocess import Choice
from ictal.scoring.reference import Reference


def train(
    bench: Bench,
    experiment: Experiment,
    folds: Sequence[Fold],
    tuning: Mapping[str, Any],
    folder: Path,
    *,
    final: bool = True,
) -> None:
    """Write a run's folder. Without `final`, it is cross-validated and gets no bundle."""
    best = experiment.with_values(tuning["values"])
    reported = own = cross_validate(bench, [(best, fold) for fold in folds])
    if tuning["fold_values"]:
        nested = map(experiment.with_values, tuning["fold_values"])
        reported = cross_validate(bench, list(zip(nested, folds, strict=True)))
    pooled = Scored.join(own)
    reference = Reference(pooled.records)
    threshold = best.chain.choose(reference, pooled.scores)
    with atomic_folder(folder) as draft:
        run = Run(draft, Path())
        log = _bundle(bench, best, own, threshold, run.bundle) if final else None
        numbers = np.repeat(np.arange(len(folds)) + 1, [len(fold.scores) for fold in reported])
        write_predictions(run.out_of_fold, Scored.join(reported), fold=numbers.astype(np.int16))
        summary = {
            "format": FORMAT,
            "settings": best.stored(),
            # Stands for the block in the params, whatever values a search then picks.
            "declared": tuning.get("declared") or digest(experiment.stored()),
            "threshold": threshold._asdict(),
            "tuning": tuning,
            "final": rounded(log),
            "folds": [_summary(fold, list(unborne(reference))) for fold in reported],
        }
        write_json(run.training_file, summary)


def _bundle(
    bench: Bench, best: Experiment, own: Sequence[ScoredFold], threshold: Choice, folder: Path
) -> dict[str, Any]:
    """Fit on everyone, for as long as the folds did. Returns how training went."""
    say(f"Training the final model. Its threshold is {threshold.value:.3f}: {threshold.reason}.")
    weights, log = bench.fit_final(best, statistics.median_high(fold.fit.rounds for fold in own))
    if log["too_short_s"]:
        say(f"{log['too_short_s']} s are in stretches too short for a window: not trained on.")
    manifest = Manifest(
        task=best.task,
        montage=best.montage,
        features=best.features,
        window_s=best.window_s,
        stride_s=best.stride_s,
        model=best.model,
        postprocess=best.chain.at(threshold.value).steps,
        trained_on=corpus_names(bench.records),
    )
    save_bundle(folder, manifest, weights)
    return log


def _summary(fold: ScoredFold, hidden: list[str]) -> dict[str, Any]:
    return {
        "patients": sorted({record.patient for record in fold.records}),
        "threshold": fold.threshold._asdict(),
        "rounds": fold.fit.rounds,
        "metrics": fold.headline()["metrics"] | dict.fromkeys(hidden),
        "history": rounded(fold.fit.history),
    }
