"""How robust `roaming` is to domain shift, when trained with and without its augmentation.

python benchmarks/roaming_shifts.py PROJECT

PROJECT has been run as far as `dvc repro split`, on short recordings in the double banana. Each
fold trains on the signal as recorded, and scores its held-out patients after each simulated change.
"""

import sys

import numpy as np
from scipy import signal as filters

from ictal.api.template import default_params
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.features.preprocessing import ComputedFrames
from ictal.models.runtime import raw_scores
from ictal.pipeline.cohort import load_cohort
from ictal.pipeline.project import Project
from ictal.report.markdown import table
from ictal.scoring.bootstrap import difference
from ictal.scoring.results import ChosenThreshold, format_metric
from ictal.signals.montages import DOUBLE_BANANA, MONTAGES
from ictal.signals.recording import ArrayRecording
from ictal.training.job import Job

SFREQ = 256
THRESHOLD = ChosenThreshold(value=0.5, reason="fixed for this benchmark")
BAND = filters.butter(2, (1.6, 30), "bandpass", fs=SFREQ, output="sos")


def only(*names):
    return lambda rows: (rows[[DOUBLE_BANANA.index(name) for name in names]], SFREQ, names)


def changed(change, sfreq=SFREQ):
    return lambda rows: (change(rows), sfreq, DOUBLE_BANANA)


def hum_at_100_hz(rows):
    """Resample to 100 Hz, and add 60 Hz hum that got past the recorder's filter: it shows at 40."""
    slow = filters.resample_poly(rows, 100, SFREQ, axis=1)
    return slow + 20 * np.sin(2 * np.pi * 0.6 * np.arange(slow.shape[1]))


SHIFTS = {
    "None": changed(lambda rows: rows),
    "Half the gain": changed(lambda rows: rows / 2),
    "Twice the gain": changed(lambda rows: rows * 2),
    "Filtered to 1.6–30 Hz": changed(lambda rows: filters.sosfilt(BAND, rows)),
    "Sampled at 100 Hz, with 20 µV of 60 Hz hum": changed(hum_at_100_hz, 100),
    "Only the 8 temporal pairs": only(*DOUBLE_BANANA[:4], *DOUBLE_BANANA[12:16]),
    "Only F7-T7, T7-P7, F8-T8 and T8-P8": only("F7-T7", "T7-P7", "F8-T8", "T8-P8"),
}


def main(root):
    cohort = load_cohort(Project.find(root), ())
    trainer, block = cohort.trainer, {**default_params()["experiments"]["roaming"], "search": None}
    roaming, unaugmented = (Experiment.parse(block | own, "") for own in ({}, {"augment": []}))
    raw: dict[str, list[list[np.ndarray]]] = {shift: [[], []] for shift in SHIFTS}
    records = []
    for fold in cohort.split.folds:
        training = (fold.train | fold.validation).select(trainer.records)
        windows = trainer.dataset(roaming).windows(training)
        models = [
            Job(one, windows, validation=None, rounds=None, seed=0, device="cpu").run().predictor
            for one in (roaming, unaugmented)
        ]
        for record in fold.held_out.select(trainer.records):
            records.append(record)
            recording = record.open(trainer.data)
            pairs = MONTAGES.create("double-banana").derive(recording.channels, record.id)
            rows = pairs.read(recording, SFREQ, 0, 0, round(recording.duration_s * SFREQ))
            count = roaming.frame_bounds(record.timeline)[-1]
            for shift, change in SHIFTS.items():
                frames = ComputedFrames(ArrayRecording(*change(rows)), roaming)[0:count]
                for found, model in zip(raw[shift], models, strict=True):
                    found.append(raw_scores(model, roaming, frames, record.timeline))
    task, lines = task_of(roaming), []
    for shift, both in raw.items():
        augmented, plain = (
            task.pool(task.predict(records, np.concatenate(own), THRESHOLD)) for own in both
        )
        lines.append(
            [
                shift,
                format_metric(augmented.metrics["auroc"]),
                format_metric(plain.metrics["auroc"]),
                format_metric(*difference(augmented, plain, "auroc"), "+"),
                format_metric(augmented.metrics["second_sensitivity"]),
                format_metric(augmented.metrics["second_specificity"]),
            ]
        )
    header = ["Change", "AUROC", "AUROC if trained without augmentation", "Difference"]
    print(table([*header, "Sensitivity", "Specificity"], lines))


if __name__ == "__main__":
    main(*sys.argv[1:])
