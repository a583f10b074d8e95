"""How `roaming` bears what differs between hospitals, with and without its augmentation.

python benchmarks/roaming_shifts.py PROJECT

PROJECT has been run as far as `dvc repro split`, on short recordings in the double banana. Each
fold trains on the signal as recorded, and scores its own patients after each simulated change.
"""

import sys

import numpy as np
from scipy import signal as filters

from ictal.api.template import default_params
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.features.preprocessing import ComputedFrames
from ictal.models.runtime import raw_scores
from ictal.pipeline.cohort import Cohort
from ictal.pipeline.project import Project
from ictal.report.markdown import figure, table
from ictal.scoring.bootstrap import difference
from ictal.signals.montages import DOUBLE_BANANA, MONTAGES
from ictal.signals.recording import ArrayRecording
from ictal.training.job import Job

SFREQ = 256
BAND = filters.butter(2, (1.6, 30), "bandpass", fs=SFREQ, output="sos")


def only(*names):
    return lambda rows: (rows[[DOUBLE_BANANA.index(name) for name in names]], SFREQ, names)


def changed(change, sfreq=SFREQ):
    return lambda rows: (change(rows), sfreq, DOUBLE_BANANA)


def hum_at_100_hz(rows):
    """60 Hz that gets past the recorder's filter, and so shows at 40."""
    slow = filters.resample_poly(rows, 100, SFREQ, axis=1)
    return slow + 20 * np.sin(2 * np.pi * 0.6 * np.arange(slow.shape[1]))


SHIFTS = {
    "None": changed(lambda rows: rows),
    "Half the gain": changed(lambda rows: rows / 2),
    "Twice the gain": changed(lambda rows: rows * 2),
    "Filtered to 1.6–30 Hz": changed(lambda rows: filters.sosfilt(BAND, rows)),
    "100 Hz, with 20 µV of 60 Hz hum": changed(hum_at_100_hz, 100),
    "The 8 temporal pairs": only(*DOUBLE_BANANA[:4], *DOUBLE_BANANA[12:16]),
    "F7-T7, T7-P7, F8-T8 and T8-P8": only("F7-T7", "T7-P7", "F8-T8", "T8-P8"),
}


def main(root):
    cohort = Cohort.of(Project.find(root), ())
    trainer, folds, block = (
        cohort.trainer,
        cohort.split.folds,
        default_params()["experiments"]["roaming"],
    )
    recipes = [
        Experiment.parse({**block, "search": None} | own, "") for own in ({}, {"augment": []})
    ]
    raw, records = {shift: [[], []] for shift in SHIFTS}, []
    for fold in folds:
        train = trainer.feed(recipes[0]).windows(trainer.of(fold.fit + fold.holdout))
        models = [
            one.training.fit(Job(one, train, None, None, 0, "cpu")).predictor for one in recipes
        ]
        for record in trainer.of(fold.scored):
            records.append(record)
            recording = record.open(trainer.data)
            pairs = MONTAGES.create("double-banana").derive(recording.channels, record.id)
            rows = pairs.read(recording, SFREQ, 0, 0, round(recording.duration_s * SFREQ))
            for shift, change in SHIFTS.items():
                count = recipes[0].frame_bounds(record.timeline)[-1]
                frames = ComputedFrames(ArrayRecording(*change(rows)), recipes[0])[0:count]
                for found, model in zip(raw[shift], models, strict=True):
                    found.append(raw_scores(model, recipes[0], frames, record.timeline))
    task, lines = task_of(trainer, recipes[0]), []
    for shift, both in raw.items():
        parts = [task.headline(task.decide(records, np.concatenate(own), 0.5)) for own in both]
        aurocs = (figure(part["metrics"]["auroc"]) for part in parts)
        at_half = (
            figure(parts[0]["metrics"][f"second_{key}"]) for key in ("sensitivity", "specificity")
        )
        lines.append([shift, *aurocs, figure(*difference(*parts, "auroc"), "+"), *at_half])
    header = ["Change", "AUROC", "With no augmentation", "Difference", "Sensitivity", "Specificity"]
    print(table(header, lines))


if __name__ == "__main__":
    main(*sys.argv[1:])
