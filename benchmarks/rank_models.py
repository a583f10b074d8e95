"""Cross-validate every EEG detection model on the same folds, and rank them. It takes an hour.

python benchmarks/rank_models.py PROJECT [NAME ...]

PROJECT has been run as far as `dvc repro split`, on a corpus that gives the double banana. EEGNet
and ShallowFBCSPNet need the extra `braindecode`. Each model trains, untuned, on each fold's
training and validation patients, and its scores are smoothed over 9 s. Fits are cached, so a
stopped run resumes.
"""

import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from measuring import CHANNEL_SET
from threadpoolctl import threadpool_limits

from ictal.api.template import default_params
from ictal.dataset.records import Patients
from ictal.dataset.splits import Fold
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.features.preprocessing import ComputedFrames
from ictal.models.network import Network
from ictal.models.runtime import raw_scores
from ictal.pipeline.cohort import load_cohort
from ictal.pipeline.project import Project
from ictal.report.markdown import table
from ictal.scoring.bootstrap import difference
from ictal.scoring.results import ChosenThreshold, format_metric
from ictal.signals.montages import DOUBLE_BANANA
from ictal.signals.recording import ArrayRecording
from ictal.signals.timeline import Timeline

_TIMED_S = 300


def network(model, features, window_s, stride_s, epochs, windows, lr=0.002, **more):
    return {
        "montage": "double-banana",
        "features": features,
        "window_s": window_s,
        "stride_s": stride_s,
        "train_stride_s": 1,
        "model": model,
        "optimizer": {"epochs": epochs, "lr": lr, "batch_size": 32, "schedule": "cosine"},
        "sampler": {"name": "balanced", "windows": windows},
        **more,
    }


SPECTRA = {"name": "log-spectra", "f_min": 1, "f_max": 40}
WAVES = {"name": "waveform", "sfreq": 100, "knee_uv": 100}
WAVELETS = {"name": "wavelets", "decimation": 16, "standardise": False}
IMAGENET = {"name": "resnet-50", "size": 32, "black_and_white": [3, 9]}
TDNN = {"name": "tdnn-lstm", "width": 32, "hidden": 32}
CLIPS = {"features": SPECTRA, "window_s": 12, "stride_s": 4, "augment": ["scale", "mirror"]}
FLAT = {"montage": "double-banana", "features": SPECTRA | {"frame_s": 1}}
FLAT |= {"sampler": {"name": "balanced", "windows": 4000}}
DEFAULTS = {name: dict(block) for name, block in default_params()["experiments"].items()}
EXPERIMENTS = {
    "channel-set": CHANNEL_SET,
    **{name: DEFAULTS[name] for name in ("band-power", "lstm")},
    "channel-set with a 10 s window": CHANNEL_SET | {"window_s": 10},
    "channel-set with a window of one frame": CHANNEL_SET | {"window_s": 2},
    "channel-set on log spectra": CHANNEL_SET | {"features": SPECTRA | {"hop_s": 2}},
    **{
        name: network(
            {"name": "braindecode", "architecture": name}, WAVES, 8, 2, 8, 2000, lr,
            augment=["mirror"],
        )
        for name, lr in (("EEGNet", 0.004), ("ShallowFBCSPNet", 0.001))
    },
    "knn": FLAT | {"model": "knn"},
    "sgd": FLAT | {"model": {"name": "sgd", "lr": 0.001, "epochs": 8}},
    "memory-lstm": network({"name": "memory-lstm", "hidden": 32}, epochs=8, windows=1000, **CLIPS),
    "dcrnn": network({"name": "dcrnn", "hidden": 32, "layers": 2}, epochs=6, windows=640, **CLIPS),
    "dense-inception": network(
        {"name": "dense-inception", "width": 0.045}, epochs=8, windows=1000, lr=0.001,
        **CLIPS | {"window_s": 4},
    ),
    "resnet-18": network({"name": "resnet-18", "width": 16}, WAVELETS, 10, 5, 5, 800),
    "resnet-50": network(IMAGENET, SPECTRA, 4, 4, 8, 500),
    "tdnn-lstm": network(TDNN, "lfcc", 20, 1, 8, 384, 0.003),
    **{
        name: network({"name": name, "width": 0.125}, WAVES, 4, 4, epochs, windows, 0.001)
        for name, epochs, windows in (
            *(("vgg-19", 4, 1500), ("resnet-18-1d", 4, 2000), ("convnext", 12, 1000)),
            *(("hrnet-w30", 8, 1000), ("densenet-169", 8, 1000)),
        )
    },
}  # fmt: skip


def size_and_speed(trainer, experiment, rounds):
    """Count a model's parameters, and the seconds of signal that one thread scores in a second.

    The signal is noise in 18 channels at 256 Hz.
    """
    model = experiment.model
    if isinstance(model, Network) and not model.FROZEN:
        predictor = model.scaled(experiment.spec)  # The weights do not affect the speed.
    else:
        predictor = model.load(trainer.fit_final(experiment, rounds).weights, experiment.spec)
    modules = [predictor, *vars(predictor).values()]
    modules += [inner for one in modules for inner in getattr(one, "__dict__", {}).values()]
    weights = {w for one in modules if isinstance(one, torch.nn.Module) for w in one.parameters()}
    noise = np.random.default_rng(0).normal(0, 30, (18, 256 * _TIMED_S))
    recording, times = ArrayRecording(noise, 256, DOUBLE_BANANA), []
    torch.set_num_threads(1)
    for _ in range(2):
        with threadpool_limits(1):
            began, frames = time.process_time(), ComputedFrames(recording, experiment)
            raw_scores(predictor, experiment, frames, Timeline(recording.segments))
            times.append(time.process_time() - began)
    return (
        f"{sum(w.numel() for w in weights):,}" if weights else "",
        f"{_TIMED_S / min(times):,.0f}",
    )


def line_length(trainer):
    """Yield the AUROC of untrained line length, as it is and with each channel standardised."""
    block = {"montage": "double-banana", "features": WAVES | {"knee_uv": 1e6}, "window_s": 4}
    experiment = Experiment.parse(block | {"model": "sgd"}, "line length")
    task, dataset = task_of(experiment), trainer.dataset(experiment)
    dataset.fill(trainer.records, trainer.compute)
    for name, has_amplitude in (("Line length", True), ("Line length without amplitude", False)):
        raw = dataset.score(LineLength(has_amplitude), trainer.records)
        yield (
            name,
            task.pool(task.predict(trainer.records, raw, ChosenThreshold(value=0.5, reason=""))),
        )


class LineLength(NamedTuple):
    has_amplitude: bool

    def predict_proba(self, windows):
        signal = windows[..., 0]
        scale = 1e-4 if self.has_amplitude else signal.std(axis=1) + 1e-12
        length = (np.abs(np.diff(signal, axis=1)).mean(axis=1) / scale).mean(axis=1)
        return np.c_[1 / (1 + length), length / (1 + length)]


def main(root, *names):
    cohort = load_cohort(Project.find(Path(root)), ())
    trainer = cohort.trainer
    # The validation patients are trained on too. One of them still sets a threshold, which AUROC
    # does not use.
    folds = [
        Fold(fold.train | fold.validation, Patients(fold.validation.names[:1]), fold.held_out)
        for fold in cohort.split.folds
    ]
    untuned = {"training": {"name": "supervised", "holdout_windows": 16}, "search": None}
    results, rows = {}, {}
    for name in dict.fromkeys(["channel-set", *(names or EXPERIMENTS)]):
        experiment = Experiment.parse({**EXPERIMENTS[name], **untuned}, name)
        task = task_of(experiment)
        scored = trainer.cross_validate([(experiment, fold) for fold in folds])
        results[name] = pooled = task.pool(task.join([fold.predictions for fold in scored]))
        change, first_fit = (
            difference(pooled, results["channel-set"], "auroc"),
            scored[0].fit.summary,
        )
        rows[name] = [
            name,
            format_metric(pooled.metrics["auroc"], pooled.intervals(["auroc"])["auroc"]),
            "" if name == "channel-set" else format_metric(*change, "+"),
            *size_and_speed(trainer, experiment, first_fit.rounds),
        ]
        print(*rows[name], first_fit.history.get("train_loss", [])[-10:], file=sys.stderr)
    for name, pooled in line_length(trainer):
        results[name], change = pooled, difference(pooled, results["channel-set"], "auroc")
        own = format_metric(pooled.metrics["auroc"], pooled.intervals(["auroc"])["auroc"])
        rows[name] = [name, own, format_metric(*change, "+"), "", ""]
    ranked = sorted(rows, key=lambda name: results[name].metrics["auroc"] or 0, reverse=True)
    header = [
        "Model",
        "AUROC",
        "Difference from channel-set",
        "Parameters",
        "Speed (times real time)",
    ]
    print(table(header, [rows[name] for name in ranked]))


if __name__ == "__main__":
    main(*sys.argv[1:])
