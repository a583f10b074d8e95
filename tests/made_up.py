"""Results and runs with made-up scores, for testing decisions without training anything."""

import json
import shutil
from pathlib import Path

import numpy as np
from helpers import record

from ictal.core.files import write_json
from ictal.detector.bundle import bundle_digest
from ictal.experiments.runs import Run
from ictal.scoring.evaluation import evaluate_detections
from ictal.scoring.postprocess import STEPS, PostProcess
from ictal.scoring.reference import Reference
from ictal.scoring.results import RunResults

_TRAINED = Path(__file__).parent / "stored/release-0.1/project/build/models/trees"


def results(skills, onset_s=100, name="a", **cv):
    """One experiment's results, for patients whose seizures stand out by `skills`."""
    patients = [record(f"p{i}", [(onset_s, 400)], [(0, 600)]) for i in range(len(skills))]
    reference, chain = Reference(patients), PostProcess([STEPS.create("threshold")]).at(0.7)
    shift = reference.labels * np.repeat(skills, 600)
    scores = (1 / (1 + np.exp(-np.random.default_rng(0).normal(shift)))).astype(np.float32)
    found = evaluate_detections(
        reference, scores, scores > 0.7, chain, split="5 folds", channels=19
    )
    return RunResults(
        format=1,
        experiment=name,
        task="detection",
        bundle=bundle_digest(_TRAINED / "bundle"),
        settings={"stands for": name},
        settings_digest=name,
        threshold=None,
        optimistic=False,
        no_test="None.",
        cv=found.replace(**cv),
        test=None,
    )


def run_with(found, folder, held_out=None):
    """A complete run with these results. `held_out` replaces the patients of each fold."""
    run = Run.within(folder)
    shutil.copytree(_TRAINED, run.folder)
    run.out_of_fold.touch()
    found.save(run.results_file)
    training = json.loads(run.training_file.read_text())
    for fold, patients in zip(training["folds"], held_out or (), strict=False):
        fold["patients"] = patients
    write_json(run.training_file, training)
    return run
