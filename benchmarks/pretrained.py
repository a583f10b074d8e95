"""What changes of recorder do to the pretrained detector, and what each part of its design adds.

python benchmarks/pretrained.py PROJECT [shifts | parts]

PROJECT is the one that `pretrained/train.py` made. Each table takes under 10 minutes on 2 cores.
"""

import sys
from functools import partial
from unittest.mock import patch

import numpy as np
import soxr
from scipy.signal import butter, sosfilt

from ictal.core.digest import seed_from
from ictal.dataset.records import Patients
from ictal.dataset.splits import Fold
from ictal.detector.bundle import load_bundle
from ictal.experiments.settings import Experiment
from ictal.experiments.studies.settings import merged
from ictal.experiments.tasks import task_of
from ictal.features import preprocessing
from ictal.models.runtime import raw_scores
from ictal.pipeline.cohort import load_cohort
from ictal.pipeline.project import Project
from ictal.report.markdown import table
from ictal.scoring.bootstrap import difference
from ictal.scoring.results import format_false_alarms, format_metric
from ictal.signals.quality import Quality
from ictal.signals.recording import ArrayRecording
from ictal.training.job import Job

NO_GUARDS = "None, and no signal is masked"


def filtered(rows, sfreq, names):
    band = butter(4, (1, 30), "bandpass", fs=sfreq, output="sos")
    return sosfilt(band, rows - rows[:, :1]), sfreq, names


def eight(rows, sfreq, names):
    """Keep eight pairs, those of the temporal chains first."""
    kept = np.argsort([not set(name) & set("78") for name in names], kind="stable")[:8]
    return rows[kept], sfreq, [names[at] for at in kept]


def gain(factor):
    return lambda rows, sfreq, names: (rows * factor, sfreq, names)


SHIFTS = {
    "None": None,
    "Half the gain": gain(0.5),
    "Twice the gain": gain(2),
    "Three times the gain": gain(3),
    "Filtered to 1–30 Hz": filtered,
    "Sampled at 100 Hz": lambda rows, sfreq, names: (
        soxr.resample(rows.T, sfreq, 100).T,
        100,
        names,
    ),
    "8 channels": eight,
    NO_GUARDS: None,
}


def all_sound(recording, derivation, *_):
    rows = len(derivation.picks), derivation.present.sum()
    return Quality(0, *(np.zeros((count, 1), bool) for count in rows))


def shifted_scores(experiment, data, item):
    """Score one recording after each change, which is made to its pairs at the recorded rate."""
    (model, record), found = item, {}
    recording = record.open(data)
    pairs = experiment.derive(recording.channels, record.id)
    sfreq, names = recording.channels[pairs.picks[0]].sfreq, [name for name in pairs.names if name]
    rows = pairs.read(recording, sfreq, 0, 0, recording.n_samples(pairs.picks[0], 0))
    for name, change in SHIFTS.items():
        source = ArrayRecording(*change(rows, sfreq, names)) if change else recording
        judge = all_sound if name == NO_GUARDS else preprocessing.judge_quality
        with patch.object(preprocessing, "judge_quality", judge):
            frames = preprocessing.ComputedFrames(source, experiment)
            found[name] = raw_scores(model, experiment, frames, record.timeline)
    return found


def fold_model(trainer, experiment, fold):
    """Train the model that scored a fold's held-out people again, from the same seed."""
    dataset, seed = trainer.dataset(experiment), seed_from(experiment.seed, fold.held_out.names)
    copies = dataset.for_training((fold.train | fold.validation).select(trainer.records))
    return Job(experiment, dataset.windows(copies), None, None, seed, "cpu").run().predictor


def found_of(metrics):
    return f"{metrics.metrics['hits']} of {metrics.data.seizures}"


def in_background(metrics):
    return format_false_alarms(metrics.background.false_alarms, metrics.background.duration_s)


def shifts(cohort, run):
    trainer, experiment, folds = cohort.trainer, run.experiment, cohort.split.folds
    task, threshold, compute = task_of(experiment), run.results.threshold, trainer.compute
    models = compute.map(partial(fold_model, trainer, experiment), folds, "Training folds")
    held_out = [
        (model, record)
        for model, fold in zip(models, folds, strict=True)
        for record in fold.held_out.select(trainer.records)
    ]
    shipped, results = load_bundle(run.bundle)[1], {name: [] for name in SHIFTS}
    for items in (held_out, [(shipped, record) for record in cohort.test]):
        scores = compute.map(partial(shifted_scores, experiment, trainer.data), items, "Scoring")
        records = [record for _, record in items]
        for name, own in results.items():
            seconds = task.predict(
                records, np.concatenate([one[name] for one in scores]), threshold
            )
            own.append(task.evaluate(seconds, records, threshold, ""))
    rows = [
        [name, format_metric(cv.metrics["auroc"]), found_of(cv), in_background(cv),
         format_metric(test.metrics["auroc"]), found_of(test), test.metrics["false_alarms"]]
        for name, (cv, test) in results.items()
    ]  # fmt: skip
    header = ["Change", "AUROC", "Seizures found", "False alarms in the background"]
    return table([*header, "Test: AUROC", "Test: seizures found", "Test: false alarms"], rows)


def parts(cohort, run):
    trainer, block = cohort.trainer, merged(run.experiment.dump(), {"training": {"refit": False}})
    # These give the models that `refit` does in half the time. No fold's own threshold is used.
    whole = [
        Fold(fold.train | fold.validation, Patients(fold.validation.names[:1]), fold.held_out)
        for fold in cohort.split.folds
    ]
    no_weight = {record.corpus: 0 for record in trainer.records if record.background}
    changes = {
        "None": {},
        "Another seed": {"seed": 1},
        "Not trained on the background": {"sampler": {"weights": no_weight}},
        "No copies": {"copies": None},
        "No simulated seizures": {"sampler": {"simulated": 0}},
        "No synchrony features": {"features": {"synchrony": False}},
    }
    rows, results = [], {}
    for name, change in changes.items():
        task = task_of(experiment := Experiment.parse(merged(block, change), name))
        folds = trainer.cross_validate([(experiment, fold) for fold in whole])
        joined = task.join([fold.predictions for fold in folds])
        threshold = task.final_threshold(joined)
        raw = np.concatenate([fold.fit.held_out_scores for fold in folds])
        seconds = task.predict(joined.records, raw, threshold)
        results[name] = own = task.evaluate(seconds, joined.records, threshold, "")
        paired = (difference(own, results["None"], key) for key in ("auroc", "event_sensitivity"))
        auroc, sensitivity = (format_metric(*one, "+") * bool(change) for one in paired)
        rows.append([name, format_metric(own.metrics["auroc"]), auroc, found_of(own), sensitivity])
        print(*rows[-1], in_background(own), file=sys.stderr)
    return table(["Change", "AUROC", "Difference", "Seizures found", "Difference"], rows)


def main(root, *names):
    project, tables = Project.find(root), {"shifts": shifts, "parts": parts}
    for name in names or tables:
        print(tables[name](load_cohort(project, ()), project.run("roaming")), end="\n\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
