"""What the benchmarks share: a long recording, a small network, and ways to measure cost."""

import subprocess
import tempfile
import time
from contextlib import suppress
from typing import NamedTuple

import edfio
import numpy as np
import psutil
from scipy.signal import lfilter

_MINUTES = 10
CHANNEL_SET = {
    "montage": "nearest",
    "features": {"name": "rhythms"},
    "window_s": 18,
    "model": {"name": "channel-set", "hidden": 32, "dropout": 0.2},
    "optimizer": {"epochs": 6, "lr": 0.003, "schedule": "cosine"},
    "augment": [
        {"name": "scale", "spread": 0.3},
        {"name": "age", "spread": 0.15},
        {"name": "filters", "p": 0.5},
        {"name": "mains", "p": 0.25},
        {"name": "drop-channels", "most": 0.6},
    ],
    "sampler": {"name": "per-patient", "windows": 160},
    "training": {"name": "supervised", "refit": True, "holdout_windows": 1024},
}
"""The network of `roaming`, trained on the recordings as they are, like the models beside it."""


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    """The peak of the process and its children together, without pages that map files."""


def write_noise(path, hours, labels, seed=0):
    """Write a few minutes at 256 Hz, and then repeat them. White noise would go unscored."""
    white = np.random.default_rng(seed).normal(0, 10, (len(labels), 256 * 60 * _MINUTES))
    rows = lfilter([1], [1, -0.95], white)
    signals = [
        edfio.EdfSignal(row, 256, label=name, physical_dimension="uV")
        for row, name in zip(rows, labels, strict=True)
    ]
    short, size = edfio.Edf(signals).to_bytes(), 256 * (len(labels) + 1)
    with path.open("wb") as file:
        file.write(short[:236] + str(round(hours * 3600)).ljust(8).encode() + short[244:size])
        file.writelines([short[size:]] * round(hours * 60 / _MINUTES))
    return path


def quickest(calls, repeats):
    """Return each call's best time in seconds. They take turns, so all run under the same load."""
    times = [[] for _ in calls]
    for _ in range(repeats):
        for own, call in zip(times, calls, strict=True):
            began = time.perf_counter()
            call()
            own.append(time.perf_counter() - began)
    return [min(own) for own in times]


def cost_of(*command, cwd=None, env=None):
    with tempfile.TemporaryFile("w+") as log:
        began, peak = time.perf_counter(), 0
        words = list(map(str, command))
        child = psutil.Popen(words, cwd=cwd, env=env, stdout=log, stderr=subprocess.STDOUT)
        while child.poll() is None:
            with suppress(psutil.Error):
                uses = [one.memory_info() for one in (child, *child.children(recursive=True))]
                peak = max(peak, sum(use.rss - use.shared for use in uses))
            with suppress(psutil.TimeoutExpired):
                child.wait(0.1)
        seconds = time.perf_counter() - began
        if child.returncode:
            log.seek(0)
            raise SystemExit(f"{command} failed:\n{log.read()}")
    return Cost(seconds, peak / 2**20)
