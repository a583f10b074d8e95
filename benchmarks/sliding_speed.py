"""The TDNN-LSTM sliding along a recording, beside scoring each window apart.

python benchmarks/sliding_speed.py

The network has the paper's size, 19 channels and random weights, and runs on one thread. It slides
over 10 minutes. The windows of 40 of those frames are scored apart, in batches.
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

    def apart() -> np.ndarray:
        offsets = (np.arange(-context, length + context) - length // 2 for length in lengths)
        scores = [network.predict_proba(frames[picks[:, None] + own])[:, 1] for own in offsets]
        return np.mean(scores, axis=0)

    runs = (apart, lambda: network.slide(frames, 0, FRAMES)[picks])
    expected = apart()
    error = np.abs(runs[1]() - expected).max()
    times = np.min([[timeit.timeit(run, number=1) for run in runs] for _ in range(3)], axis=0)
    peer, ours = np.array([len(picks), FRAMES]) / times
    print(
        f"apart {peer:.1f} and sliding {ours:.0f} frames a second, {ours / peer:.0f} times; "
        f"largest difference {error:.0e}, in scores that span {np.ptp(expected):.0e}"
    )
