"""A stream gives what `detect` gives. The weights are random, since that must hold for any."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import NETWORK, ROAMING, TAUGHT, TREES, eeg_like
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from manual import blocks

from ictal import Detector, IctalError
from ictal.core.plugins import Plugin
from ictal.detector.bundle import Manifest
from ictal.detector.stream import _StreamedStep
from ictal.features.preprocessing import ComputedFrames, Preprocessing
from ictal.models.base import MODELS, Estimator
from ictal.scoring.postprocess import STEPS
from ictal.signals.recording import ArrayRecording, Segment
from ictal.signals.timeline import Timeline

NAMES = ["Fp1", "F7", "T7", "P7", "ECG"]
ROUNDING = 1e-5  # A stream's batches differ from offline ones, and so do its float32 sums.
FEW = {"montage": {"name": "double-banana", "min_channels": 3}}
TCN = next(text for _, text in blocks("docs/extending.md") if text.startswith("# plugins/tcn"))
KINDS = {
    "roaming": ROAMING,
    "trees": TREES,
    "lstm": NETWORK | FEW,
    "clips": NETWORK | FEW | {"features": {"name": "wavelets", "f_step": 8}, "stride_s": 3},
    "sliding": FEW
    | {"features": "lfcc", "window_s": 6, "model": {"name": "tdnn-lstm", "width": 16}},
    "sequence": FEW
    | {"features": "lfcc", "window_s": 7, "stride_s": 4}
    | {"model": Plugin("tcn.py", TCN, MODELS.plugin_base).create({"name": "tcn"})},
    "waveform": TAUGHT,
    "heart-rate": {"montage": "ecg", "features": "heart-rate"}
    | {"model": {"name": "rate-rise", "recent": 9, "lag": 4}},
}


def signal_of(sfreq, seconds):
    """Noise that swells and fades, on an offset. It is flat from 30 to 42 s, and Fp1 rails."""
    times = np.arange(round(seconds * sfreq)) / sfreq
    rows = eeg_like(5, len(times)) * (1.1 + np.sin(times / 3))
    rows[0, (times > 51) & (times < 56)] = 900
    rows[4] += 900 * np.cos(np.pi * (1.2 * times + np.sin(times / 5))) ** 400
    return (rows * ((times < 30) | (times >= 42)) + 300).astype(np.float32)


@cache
def detector_of(kind):
    keys = {*Preprocessing.model_fields, "model"}
    own = {key: value for key, value in KINDS[kind].items() if key in keys}

    def manifest(value):
        steps = [{"name": "smooth", "window_s": 3}, {"name": "threshold", "value": value}]
        steps += [{"name": "bridge", "gap_s": 2}]
        return Manifest(**own, task="detection", trained_on="nothing", postprocess=steps)

    torch.manual_seed(0)
    preprocessing, signal = manifest(0.5), signal_of(128, 70)
    frames = ComputedFrames(ArrayRecording(signal, 128, NAMES), preprocessing)
    if isinstance(model := preprocessing.model, Estimator):
        frames = frames[0:70] + 0.001  # Or each tree would split exactly at a scored value.
        examples = frames[:, None].repeat(9, axis=0), (np.arange(70) // 5 % 2).repeat(9)
        options = {"seed": 0, "patience": None, "rounds": None}
        predictor = model.fit(examples, None, preprocessing.spec, **options).predictor
    else:
        predictor = model.scaled(preprocessing.spec)
        predictor.fit_scaler(preprocessing.finish(frames[0:26][None]), by_feature=True)
        for weights in predictor.parameters() if kind == "sliding" else ():
            weights.data *= 4  # Untrained, its score hardly varies.
    found = Detector(preprocessing, predictor).detect(signal_of(256, 70), sfreq=256, ch_names=NAMES)
    scores = np.sort(found.scores["score"].dropna().unique())
    assert scores.max() - scores.min() > 1e-3
    # The threshold lies in a wide gap between scores, so that rounding flips no flag.
    near = scores[-35:][:10]
    below, above = near[np.diff(near).argmax() :][:2]
    assert above - below > 4 * ROUNDING
    return Detector(manifest(float(below + above) / 2), predictor)


def assert_same(parts, whole):
    for table in ("scores", "events", "contributions"):
        if (expected := getattr(whole, table)) is not None:
            found = pd.concat([getattr(part, table) for part in parts], ignore_index=True)
            pd.testing.assert_frame_equal(found, expected, atol=ROUNDING, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(
    sfreq=st.sampled_from([256, 100, 128, 173.61, 199.5, 500]),
    seconds=st.sampled_from([70, 0.3, 2, 11.5, 64.25]),
    sizes=st.lists(st.integers(0, 9) | st.integers(100, 3000), min_size=1, max_size=30),
)
def test_any_chunking_gives_the_offline_result_within_the_stated_delay(kind, sfreq, seconds, sizes):
    detector, signal = detector_of(kind), signal_of(sfreq, seconds)
    whole = detector.detect(signal, sfreq=sfreq, ch_names=NAMES)
    assume(not np.isclose(whole.scores["score"], detector.threshold, rtol=0, atol=ROUNDING).any())
    stream, parts, pushed = detector.stream(sfreq=sfreq, ch_names=NAMES), [], 0
    for chunk in np.split(signal, np.cumsum(sizes), axis=1):
        parts.append(stream.push(chunk))
        pushed += chunk.shape[1]
        given_s = sum(len(part.scores) for part in parts)
        assert given_s + 1 + stream.delay_s > pushed / sfreq
    assert_same([*parts, stream.close()], whole)


@pytest.mark.parametrize("kind", KINDS)
def test_small_chunks_give_the_same_events(kind):
    detector, signal = detector_of(kind), signal_of(256, 70)
    stream = detector.stream(sfreq=256, ch_names=NAMES)
    parts = [*map(stream.push, np.array_split(signal, 111, axis=1)), stream.close()]
    whole = detector.detect(signal, sfreq=256, ch_names=NAMES)
    assert len(whole.events)
    assert stream.delay_s < 45
    assert_same(parts, whole)


STEP = st.one_of(
    st.builds(
        lambda name, half, step: {"name": name, "window_s": (2 * half + 1) * step, "step_s": step},
        *(st.sampled_from(["smooth", "median"]), st.integers(0, 3), st.integers(1, 4)),
    ),
    st.fixed_dictionaries({"name": st.just("bridge"), "gap_s": st.floats(0, 6)}),
    st.fixed_dictionaries({"name": st.just("min-length"), "min_s": st.floats(0, 6)}),
    st.fixed_dictionaries(
        {"name": st.just("absorb"), "min_s": st.floats(0, 6), "gap_s": st.floats(0, 6)}
    ),
)


@settings(max_examples=600)
@given(
    STEP,
    st.lists(st.integers(1, 7), min_size=1, max_size=40),
    st.integers(1, 5),
    st.sampled_from([0, 0.5]),
)
def test_each_step_gives_the_same_in_pieces(options, runs, size, lacking_s):
    step, track = STEPS.create(options), (np.arange(len(runs)) % 2 == 0).repeat(runs)
    if not step.NEEDS_EVENTS and size > 2:
        track = np.float32(np.where(np.repeat(runs, runs) == 3, np.nan, np.sin(track.cumsum())))
    stage, pieces = _StreamedStep(step), np.split(track, range(size, len(track), size))
    found = [stage.feed(piece, None) for piece in pieces[:-1]] + [stage.feed(pieces[-1], lacking_s)]
    expected = step.apply(track, Timeline([Segment(0, len(track) - lacking_s)]))
    np.testing.assert_array_equal(np.concatenate(found), expected)


def test_a_gap_moves_the_clock_and_a_refused_chunk_changes_nothing():
    detector, signal = detector_of("roaming"), signal_of(100, 25)
    stream = detector.stream(sfreq=100, ch_names=NAMES)
    parts = [stream.gap(2), stream.push(signal)]
    chunks = (signal * np.nan, "NaN"), (signal.T, "shape"), ("x", "numbers"), ([[1], []], "numbers")
    for bad, message in chunks:
        with pytest.raises(IctalError, match=message):
            stream.push(bad)
    parts += [stream.gap(10.5), stream.push(signal), stream.close()]
    found = pd.concat([part.scores for part in parts])
    alone = detector.detect(signal, sfreq=100, ch_names=NAMES).scores
    assert found["onset"].tolist() == [*(alone["onset"] + 2), *(alone["onset"] + 37.5)]
    assert found["score"].tolist() == pytest.approx(2 * alone["score"].tolist(), abs=ROUNDING)
    with pytest.raises(IctalError, match="closed"):
        stream.push(signal)


def test_a_buffer_that_the_caller_fills_again_is_not_kept():
    detector, signal = detector_of("roaming"), signal_of(256, 70)
    stream, buffer, parts = detector.stream(sfreq=256, ch_names=NAMES), signal[:, :512].copy(), []
    for chunk in np.split(signal, 35, axis=1):
        buffer[:] = chunk
        parts.append(stream.push(buffer))
    assert_same([*parts, stream.close()], detector.detect(signal, sfreq=256, ch_names=NAMES))


def test_memory_does_not_grow():
    stream, signal = detector_of("roaming").stream(sfreq=256, ch_names=NAMES), signal_of(256, 60)

    def held_after(minutes):
        for _ in range(minutes):
            stream.push(signal)
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = held_after(5), held_after(60)
    finally:
        tracemalloc.stop()
    assert late - early < signal.nbytes / 2
