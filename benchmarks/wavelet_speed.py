"""Wavelet power beside MNE's `tfr_array_morlet`.

python benchmarks/wavelet_speed.py

Both get the same segments of 10 s and 25 channels, on one thread, in turns. The best of 5 counts.
"""

import timeit

import numpy as np
from mne.time_frequency import tfr_array_morlet
from threadpoolctl import threadpool_limits

from ictal.features.base import FEATURES


def compare(segments: int, f_step: float, decimation: int) -> str:
    signal = np.random.default_rng(0).normal(0, 5, (segments, 25, 1280)).cumsum(axis=2)
    signal = (signal - signal.mean(axis=2, keepdims=True)).astype(np.float32)
    features = FEATURES.create({"name": "wavelets", "f_step": f_step, "decimation": decimation})
    hertz = features.frequencies_hz
    options = {"n_cycles": hertz, "decim": decimation, "output": "power"}
    runs = (lambda: tfr_array_morlet(signal, 128, hertz, **options), lambda: features.power(signal))
    expected = runs[0]()
    error = (np.abs(runs[1]() - expected) / expected.max(axis=3, keepdims=True)).max()
    times = np.min([[timeit.timeit(run, number=1) for run in runs] for _ in range(5)], axis=0)
    peer, ours = segments / times
    return (
        f"steps of {f_step} Hz, decimation {decimation}: MNE {peer:.1f} and ictal {ours:.1f} "
        f"segments a second, {ours / peer:.1f} times; largest difference {error:.0e} of the peak"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        for settings in [(32, 1, 8), (32, 1, 16), (4, 0.1, 1)]:
            print(compare(*settings))
