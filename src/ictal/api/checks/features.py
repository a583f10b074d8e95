"""What every feature set must do."""

import numpy as np
from scipy.signal import lfilter

from ictal.api.checks.base import alike, require
from ictal.features.base import FeatureSet
from ictal.features.preprocessing import frame_shape_of

_FRAMES, _CHANNELS = 4, 3
_ROUNDING = 2e-3


def _frames(features: FeatureSet, channels: int = _CHANNELS) -> np.ndarray:
    """Noise whose power falls with frequency, with spikes that can pass for heartbeats."""
    shape = _FRAMES, channels, features.frame_samples
    noise = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(0, 15, shape))
    spikes = 900 * np.cos(1.2 * np.pi * np.arange(shape[2]) / features.sfreq) ** 400
    return (noise + spikes).astype(np.float32)


def gives_the_same_features_for_any_signal(features: FeatureSet) -> None:
    """A masked channel is left out of the frames, so their number of channels varies."""
    _, size = frame_shape_of(features, _CHANNELS)
    for channels in (_CHANNELS,) if features.NEEDS_EVERY_CHANNEL else (_CHANNELS, 2, 1):
        frames = _frames(features, channels)
        expected = _FRAMES, 1 if features.POOLS_CHANNELS else channels, size
        found = features.transform(frames)
        require(
            found.shape == expected,
            f"`transform` turns shape {frames.shape} into {found.shape}, not {expected}. If it "
            "cannot do without a channel, set NEEDS_EVERY_CHANNEL.",
        )
        require(
            np.isfinite(found).all(),
            f"`transform` gives NaN or infinity for {channels} channels of sound signal. Guard "
            "each division and logarithm.",
        )


def takes_flat_signal(features: FeatureSet) -> None:
    with np.errstate(all="ignore"):
        found = features.transform(0 * _frames(features))
    require(
        np.isfinite(found).all() or np.isnan(found).all(),
        "`transform` gives infinity, or NaN in only some features, for flat signal. Add a small "
        "number before a logarithm or division, or return NaN in all of them.",
    )


def computes_each_frame_by_itself(features: FeatureSet) -> None:
    """A stream computes frames in other batches than training does."""
    together = features.transform(_frames(features))
    apart = np.concatenate([features.transform(frame[None]) for frame in _frames(features)])
    require(
        alike(apart, together, _ROUNDING),
        "A frame's features depend on the other frames, or on chance, so a stream would get other "
        "scores. Compute nothing across the first axis.",
    )


def knows_its_response_to_gain(features: FeatureSet) -> None:
    if (response := features.gain_response()) is not None:
        plain, louder = (features.transform(_frames(features) * gain) for gain in (1, np.e))
        require(
            alike(louder, plain + response, _ROUNDING),
            "Multiplying the signal by e does not add `gain_response()` to the features. Correct "
            "it, or return None.",
        )


def knows_its_frequencies(features: FeatureSet) -> None:
    if (hertz := features.frequencies()) is not None:
        _, size = frame_shape_of(features, _CHANNELS)
        require(
            np.shape(hertz) == (size,),
            f"`frequencies()` has shape {np.shape(hertz)}. Give one for each of {size} features.",
        )


def knows_the_shape_of_a_window(features: FeatureSet) -> None:
    stored = features.transform(_frames(features))[None].astype(np.float32)
    steps, size = features.window_shape(_FRAMES, stored.shape[3])
    found, expected = features.finish(stored).shape, (1, steps, stored.shape[2], size)
    require(
        found == expected,
        f"`finish` returns shape {found}, but `window_shape` implies {expected}. Make them agree.",
    )


CHECKS = (
    gives_the_same_features_for_any_signal,
    takes_flat_signal,
    computes_each_frame_by_itself,
    knows_its_response_to_gain,
    knows_its_frequencies,
    knows_the_shape_of_a_window,
)
