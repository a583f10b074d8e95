"""Finding dropped samples by their timestamps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ictal.signals.timestamps import Regularizer

SFREQ = 200


def regularized(numbers, times, chunk):
    """Send a ramp, whose values are the samples' numbers. Return the gaps and what came out."""
    regularizer, signal, pieces = Regularizer(SFREQ, 1), np.float32(numbers)[None], []
    for at in range(0, len(times), chunk):
        pieces += regularizer.push(signal[:, at : at + chunk], times[at : at + chunk])
    pieces += regularizer.cut()
    gaps = [(int(one.signal[0, 0]), one.gap_s) for one in pieces if one.gap_s is not None]
    return gaps, np.hstack([one.signal[0] for one in pieces]), regularizer.interpolated


def stamped_in_chunks(numbers, jitter_s, seed, size=10):
    """A sender stamps the last sample of each chunk when it comes, and LSL counts back from it."""
    delays = np.random.default_rng(seed).uniform(0, jitter_s, numbers.max() // size + 1)
    return 1000 + numbers / SFREQ + delays[numbers // size]


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.integers(1, 900), st.integers(1, 200)), max_size=5), st.integers(7, 999)
)
def test_exact_timestamps_show_every_drop_in_any_chunks(runs, chunk):
    kept = np.concatenate([*([True] * a + [False] * b for a, b in runs), [True] * 50])
    numbers, ends = np.flatnonzero(kept), np.cumsum([a + b for a, b in runs])
    gaps, signal, filled = regularized(numbers, 1000 + numbers / SFREQ, chunk)
    long = [(end, count) for end, (_, count) in zip(ends, runs, strict=True) if count > 100]
    assert gaps == [(end, count / SFREQ) for end, count in long]
    assert filled == sum(count for _, count in runs if count <= 100)
    lost = [number for end, count in long for number in range(end - count, end)]
    np.testing.assert_allclose(signal, np.setdiff1d(np.arange(len(kept)), lost), atol=1e-2)


@pytest.mark.parametrize("jitter_s", [0.004, 0.03, 0.2])
@pytest.mark.parametrize("drift", [-0.002, 0, 0.002])
def test_jitter_and_a_drifting_clock_are_no_drops(jitter_s, drift):
    numbers = np.arange(120 * SFREQ)
    gaps, signal, _ = regularized(
        numbers, stamped_in_chunks(numbers, jitter_s, 1) * (1 + drift), 50
    )
    assert (gaps, signal.tolist()) == ([], numbers.tolist())


@pytest.mark.parametrize("seed", range(5))
def test_a_drop_is_found_under_jitter(seed):
    numbers = np.r_[0:3000, 3300:6000]
    [(first, gap_s)], signal, _ = regularized(numbers, stamped_in_chunks(numbers, 0.03, seed), 50)
    assert (first, gap_s) == (3300, pytest.approx(1.5, abs=0.015))
    assert signal.tolist() == numbers.tolist()


def test_a_sender_that_stalls_and_catches_up_drops_nothing():
    times = (numbers := np.arange(4000)) / SFREQ
    times[2000:2300] = times[2300]
    assert regularized(numbers, times, 50)[0] == []


@pytest.mark.parametrize("seed", range(20))
def test_jitter_is_no_drop_though_chunks_are_few(seed):
    numbers = np.arange(60 * SFREQ)
    gaps, _, filled = regularized(numbers, stamped_in_chunks(numbers, 0.02, seed, SFREQ), SFREQ)
    assert (gaps, filled) == ([], 0)


@pytest.mark.parametrize("chunk", [7, 50, 999])
@pytest.mark.parametrize(("count", "early_s"), [(1, 5000), (1, 0.5), (30, 3)])
def test_a_few_early_timestamps_are_no_drop(count, early_s, chunk):
    times = 5000 + (numbers := np.arange(4000)) / SFREQ
    times[1995 : 1995 + count] -= early_s
    gaps, signal, _ = regularized(numbers, times, chunk)
    assert (gaps, signal.tolist()) == ([], numbers.tolist())
