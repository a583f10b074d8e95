"""The TDNN-LSTM sliding along a recording, beside scoring each window separately.

python benchmarks/sliding_speed.py

The network has the paper's size, 19 channels and random weights, and runs on one thread. It slides
over 10 minutes. The windows of 40 of those frames are scored separately, in batches.
"""

import timeit

import numpy as np
import torch

from ictal.models.base import MODELS, InputSpec

SPEC, FRAMES = InputSpec(267, 19, 15), 4000

if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model = MODELS.create("tdnn-lstm")
    network, (lengths, context) = model.scaled(SPEC), model.spans(SPEC)
    frames = np.random.default_rng(0).normal(0, 0.1, (FRAMES, 19, 15)).cumsum(axis=0, dtype="f4")
    picks = np.linspace(200, FRAMES - 200, 40).astype(int)

    def separately() -> np.ndarray:
        offsets = (np.arange(-context, length + context) - length // 2 for length in lengths)
        scores = [network.predict_proba(frames[picks[:, None] + own])[:, 1] for own in offsets]
        return np.mean(scores, axis=0)

    runs = (separately, lambda: network.slide(frames, 0, FRAMES)[picks])
    expected = separately()
    error = np.abs(runs[1]() - expected).max()
    times = np.min([[timeit.timeit(run, number=1) for run in runs] for _ in range(3)], axis=0)
    plain, ours = np.array([len(picks), FRAMES]) / times
    print(
        f"separately {plain:.1f} and sliding {ours:.0f} frames a second, {ours / plain:.0f} times; "
        f"largest difference {error:.0e}, in scores that span {np.ptp(expected):.0e}"
    )
