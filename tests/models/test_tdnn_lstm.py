import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from ictal.features.preprocessing import Preprocessing
from ictal.models.base import MODELS, InputSpec
from ictal.models.runtime import raw_scores
from ictal.signals.recording import Segment
from ictal.signals.timeline import Timeline

SPEC = InputSpec(267, 3, 15)
LENGTHS = (134, 200, 267)


def network():
    torch.manual_seed(0)
    return MODELS.create({"name": "tdnn-lstm", "width": 6, "hidden": 5}).scaled(SPEC).eval()


def features(count):
    """They wander, so that windows differ."""
    rng = np.random.default_rng(count)
    slow = 3 * np.sin(np.arange(count)[:, None, None] / rng.uniform(20, 90, (3, 15)))
    return (slow + rng.normal(0, 1, slow.shape)).astype(np.float32)


def apart(model, frames, at):
    """Score one frame by cutting out each of its windows, with context."""
    scores = []
    for length in LENGTHS:
        start = max(min(at - length // 2 - 6, len(frames) - length - 12), 0)
        scores.append(model.predict_proba(frames[None, start : start + length + 12])[0, 1])
    return np.mean(scores)


def test_it_has_the_papers_parameters_for_any_channels():
    for channels in (4, 19):
        body = MODELS.create("tdnn-lstm").build(InputSpec(267, channels, 15))
        assert sum(weights.numel() for weights in body.parameters()) == 607_874


def test_its_layers_are_dilated_convolutions():
    body, frames = network().body, torch.from_numpy(features(40))
    expected = frames.permute(1, 2, 0)
    for (linear, _), taps in zip(body.delays, (3, 5, 1), strict=True):
        kernel = linear.weight.view(6, taps, -1).transpose(1, 2)
        expected = functional.conv1d(expected, kernel, linear.bias, dilation=2).sigmoid()
    torch.testing.assert_close(body.encode(frames), expected.permute(2, 0, 1))


@settings(max_examples=25)
@given(count=st.sampled_from([1, 12, 13, 146, 279, 280, 512, 513]) | st.integers(1, 1700))
def test_sliding_equals_scoring_each_window_apart(count):
    model, frames = network(), features(count)
    found = model.slide(np.concatenate([features(5), frames, features(9)]), 5, 5 + count)
    places = [
        at for at in (0, 74, 139, 140, 511, 512, 1100, count - 140, count - 1) if 0 <= at < count
    ]
    np.testing.assert_allclose(
        found[places], [apart(model, frames, at) for at in places], atol=2e-6
    )


def test_it_is_as_exact_after_24_hours_and_encodes_each_frame_once(monkeypatch):
    model, day, encoded = network(), np.tile(features(2000), (288, 1, 1)), []
    expected, encode = (
        [apart(model, day, at) for at in range(575_000, 576_000, 50)],
        model.body.encode,
    )
    monkeypatch.setattr(model.body, "encode", lambda x: encoded.append(len(x) - 12) or encode(x))
    np.testing.assert_allclose(model.slide(day, 0, len(day))[575_000::50], expected, atol=2e-6)
    assert np.ptp(expected) > 1e-3
    assert sum(encoded) == len(day) - 12


def test_padding_after_a_short_window_changes_nothing():
    model, batch = network(), np.stack([features(279), features(280)[1:]])
    expected = [model.predict_proba(batch[:1, :146])[0], model.predict_proba(batch[1:])[0]]
    batch[0, 146:] = np.nan
    np.testing.assert_allclose(model.predict_proba(batch), expected, atol=1e-6)


def test_a_second_has_the_mean_of_its_frames_and_no_window_crosses_a_gap():
    montage = {"name": "custom", "channels": ["C3", "Cz", "C4"]}
    preprocessing, model = Preprocessing(montage=montage, features="lfcc", window_s=40), network()
    timeline = Timeline([Segment(0, 60.02), Segment(100, 2)])
    frames = features(401 + 14)
    found = raw_scores(model, preprocessing, frames, timeline)
    assert len(found) == 63
    # Frames 200 to 206 have their middles from 30.075 s to 30.975 s.
    middle = np.mean([apart(model, frames[:401], at) for at in range(200, 207)])
    expected = [middle, apart(model, frames[:401], 400), apart(model, frames[401:], 0)]
    assert found[[30, 60, 61]] == pytest.approx(expected, abs=2e-6)


def test_a_second_within_a_long_frame_has_that_frames_score():
    class Numbering:
        def slide(self, frames, start, stop):
            return np.arange(stop - start, dtype=np.float32)

    preprocessing = Preprocessing(
        montage="tcp", features={"name": "lfcc", "frame_s": 10, "hop_s": 10}
    )
    found = raw_scores(Numbering(), preprocessing, None, Timeline([Segment(0, 25)]))
    assert found.tolist() == [0] * 10 + [1] * 10 + [2] * 5
