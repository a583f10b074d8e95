"""Method 2 of the seizure-type paper, beside the tests' window-by-window reference.

python benchmarks/correlation_speed.py

Both get the same float32 windows of 20 channels, on one thread, in turns. The best of 5 counts.
"""

import runpy
import timeit
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ictal.features.base import FEATURES

METHOD_TWO = runpy.run_path(str(Path(__file__).parents[1] / "tests/features/roy.py"))["method_two"]


def compare(form: str, seconds: int, f_max: int) -> str:
    windows = np.random.default_rng(0).normal(0, 30, (512, 20, 250 * seconds)).astype(np.float32)
    options = {"name": "correlations", "form": form, "frame_s": seconds, "f_max": f_max}
    features = FEATURES.create(options)
    runs = (
        lambda: np.array([METHOD_TWO(window, f_max, seconds, form) for window in windows]),
        lambda: features.transform(windows)[:, 0],
    )
    error = np.abs(runs[0]() - runs[1]()).max()
    times = np.min([[timeit.timeit(run, number=1) for run in runs] for _ in range(5)], axis=0)
    plain, ours = len(windows) / times
    return (
        f"{form} form, {seconds} s, {f_max} Hz: reference {plain:.0f} and ictal {ours:.0f} windows "
        f"a second, {ours / plain:.1f} times; largest difference {error:.0e}"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        for settings in [("paper", 1, 24), ("code", 1, 24), ("code", 1, 96), ("code", 4, 48)]:
            print(compare(*settings))
