"""Evaluating a run: its out-of-fold scores, and its bundle on the test patients."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ictal.core.files import atomic_folder, write_json
from ictal.core.progress import say, track
from ictal.dataset.record import Record
from ictal.detector.bundle import bundle_digest, load_bundle
from ictal.experiments.bench import Bench, score_stored
from ictal.experiments.crossval import Scored
from ictal.experiments.experiment import Experiment
from ictal.experiments.runs import FORMAT, Run, read_predictions, write_predictions
from ictal.scoring.evaluation import evaluate
from ictal.scoring.reference import Reference
from ictal.signals.montages import MissingChannelsError, Montage


def against_montage(montage: Montage, records: Sequence[Record]) -> str | None:
    """Say why the montage cannot be had from all of these recordings, if that is so."""
    reasons: dict[tuple[str, ...], str | None] = {}
    lacking: list[str] = []
    for record in records:
        labels = tuple(channel.label for channel in record.channels)
        if labels not in reasons:
            try:
                montage.derive(record.channels, record.id)
                reasons[labels] = None
            except MissingChannelsError as error:
                reasons[labels] = str(error)
        lacking += filter(None, [reasons[labels]])
    if not lacking:
        return None
    return f"{len(lacking)} of {len(records)} recordings lack channels. {lacking[0]}"


def evaluate_run(
    name: str, run: Run, bench: Bench, test: Sequence[Record], test_source: str, folder: Path
) -> None:
    """Write the run's results, and its scores on the test patients into `folder`."""
    experiment = Experiment.parse(run.training["settings"], run.training_file)
    chain, tuning = experiment.chain.at(run.training["threshold"]["value"]), run.training["tuning"]
    electrodes = {end for pair in experiment.montage.names for end in pair.split("-")}

    def figures(scored: Scored, split: str) -> dict[str, Any]:
        reference, channels = Reference(scored.records), len(electrodes) or 19
        return {"split": split} | evaluate(reference, scored.scores, scored.flags, chain, channels)

    out_of_fold = read_predictions(run.out_of_fold, bench.records)
    no_test = against_montage(experiment.montage, test) if test else f"{test_source.capitalize()}."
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
        "cv": figures(out_of_fold, f"{len(run.training['folds'])} folds by patient"),
        "test": None,
    }
    with atomic_folder(folder) as draft:
        if no_test:
            if results["bundle"]:
                say(f"{name} has no test figure. {no_test}")
            (draft / "no_test.txt").write_text(f"{no_test}\n", encoding="utf-8")
        else:
            manifest, predictor = load_bundle(run.bundle)
            store, timeline = bench.store(manifest), Reference(test).timeline
            steps = track(test, len(test), "Scoring test patients")
            raw = np.concatenate([score_stored(predictor, store, [record]) for record in steps])
            scores = chain.scores(raw, timeline)
            scored = Scored(list(test), scores, chain.flags(scores, timeline))
            write_predictions(draft / "test.parquet", scored)
            results["test"] = figures(scored, f"test patients: {test_source}")
    write_json(run.results_file, results)
