import numpy as np
import pytest
from helpers import ROAMING, TREES, noise

from ictal import IctalError
from ictal.api.checks.augmentations import CHECKS
from ictal.experiments.settings import Experiment
from ictal.features.base import FEATURES
from ictal.training.augment import AUGMENTATIONS

FRONT = Experiment(**ROAMING)
HERTZ = FRONT.features.frequencies()[:16]
RHYTHMS = FEATURES.create("rhythms")


def changes(**options):
    windows = np.zeros((400, 9, 18, 40), np.float32)
    AUGMENTATIONS.create(options).bind(FRONT)(windows, np.random.default_rng(0))
    return windows


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", AUGMENTATIONS.builtin)
def test_each_augmentation_conforms(name, check):
    check(AUGMENTATIONS.create(name), FRONT)


def test_age_is_a_power_of_frequency():
    found = changes(name="age", spread=0.3)[:, 0, 0]
    powers = found[:, :16] / np.log(HERTZ / 10)
    assert np.ptp(powers, axis=1).max() < 1e-5
    assert (powers.min(), powers.max()) == pytest.approx((-0.3, 0.3), abs=0.01)
    assert not found[:, 16:].any()


def test_filters_cut_the_ends_of_the_spectrum_in_their_share_of_windows():
    gains = np.exp(changes(name="filters", p=0.5)[:, 0, 0, :16])
    assert (gains < 1).any(axis=1).mean() == pytest.approx(0.5, abs=0.06)
    assert gains[:, [0, 9, 15]].min(axis=0).tolist() == pytest.approx([0.33, 0.97, 0.35], abs=0.03)


def test_mains_at_100_hz_shows_only_where_60_hz_is_aliased():
    assert np.flatnonzero(changes(name="mains").any(axis=(0, 1, 2))).tolist() == [15]


def test_whole_channels_are_dropped_and_never_all():
    lost = np.isnan(changes(name="drop-channels", most=1))
    assert (lost.all(axis=(1, 3)) == lost.any(axis=(1, 3))).all()
    assert set(lost[:, 0, :, 0].sum(axis=1)) == set(range(18))


def test_features_with_no_spectrum_are_named():
    with pytest.raises(IctalError, match="needs rhythms or log-spectra"):
        Experiment.parse(TREES | {"augment": ["age"]}, "params")


def test_rhythms_change_with_gain_as_scale_assumes_and_not_with_sign_or_offset():
    frames = noise(3, 400).astype(np.float32)[None]
    expected = RHYTHMS.transform(frames) + np.log(3) * RHYTHMS.gain_response()
    np.testing.assert_allclose(RHYTHMS.transform(500 - 3 * frames), expected, atol=2e-3)


def test_rhythms_find_a_rhythm_and_tell_it_from_noise():
    background = noise(1, 400)[0] / 10
    sine = background + 80 * np.sin(2 * np.pi * 5 * np.arange(400) / 100)
    background, sine = RHYTHMS.transform(np.float32([[background, sine]]))[0]
    assert 4.5 < HERTZ[sine[:16].argmax()] < 6
    assert np.exp(sine[19]) == pytest.approx(5, abs=0.05)  # The peak's frequency.
    assert np.exp(sine[23]) == pytest.approx(1.5, abs=0.2)  # A sine's kurtosis.
    assert sine[27] > 0.9 > 0.4 > background[27]  # The autocorrelation's peak.
