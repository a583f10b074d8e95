import numpy as np
import pytest
from helpers import ALONE, catalog_of, noise, write_edf
from scipy import signal as reference

from ictal.api.checks.features import CHECKS
from ictal.core.cache import Cache
from ictal.features.base import FEATURES
from ictal.features.preprocessing import ComputedFrames, Preprocessing
from ictal.features.store import FeatureStore
from ictal.signals.formats import open_recording
from ictal.signals.recording import Segment
from ictal.signals.timeline import Timeline

SPECTRA = {"montage": {"name": "custom", "channels": ["Fp1"]}, "features": "log-spectra"}


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", FEATURES.builtin)
def test_each_feature_set_conforms(name, check):
    check(FEATURES.create(name))


@pytest.mark.parametrize("name", FEATURES.builtin)
def test_which_feature_sets_leave_flat_signal_unscored(name):
    features = FEATURES.create(name)
    flat = np.zeros((2, 3, features.frame_samples), np.float32)
    abstains = features.name in ("waveform", "heart-rate", "rhythms")
    assert (np.isnan if abstains else np.isfinite)(features.transform(flat)).all()


def test_band_powers_agree_with_scipy():
    features = FEATURES.create({"name": "band-power", "band_edges_hz": [1, 8, 30]})
    frame = noise(1, 512)[0].astype(np.float32)
    hz, density = reference.periodogram(frame, 128, "hann")
    expected = [density[(hz >= low) & (hz < high)].sum() * hz[1] for low, high in ((1, 8), (8, 30))]
    np.testing.assert_allclose(
        np.exp(features.transform(frame[None, None])[0, 0, :2]), expected, rtol=1e-4
    )


def test_pooling_ignores_the_order_of_channels_and_flat_ones():
    features, frames = FEATURES.create("band-power"), noise(3, 512)[None].astype(np.float32)
    other = np.concatenate([frames[:, ::-1], np.zeros((1, 1, 512), np.float32)], axis=1)
    np.testing.assert_allclose(features.transform(other), features.transform(frames), atol=1e-5)


def test_a_frame_describes_its_own_second_across_blocks(tmp_path, scoring_noise):
    signal = noise(1, 60000) // 50
    signal[0, 25700:25800] *= 100
    recording = open_recording(write_edf(tmp_path / "a.edf", signal, labels=["Fp1"]))
    frames = ComputedFrames(recording, Preprocessing(**SPECTRA))[0:600]
    assert frames[:, 0, 1:40].mean(axis=1).argmax() == 257


def test_windows_stay_within_their_segment():
    preprocessing, timeline = (
        Preprocessing(**SPECTRA, window_s=5),
        Timeline([Segment(0, 7), Segment(20, 1.5)]),
    )
    indices = preprocessing.frame_indices(*preprocessing.windows(timeline))
    assert indices[[0, 3, 6, 7]].tolist() == [
        [0, 1, 2, 3, 4],
        [1, 2, 3, 4, 5],
        [2, 3, 4, 5, 6],
        [7, 8, 7, 8, 7],
    ]


def test_the_store_computes_only_what_is_new_or_damaged(tmp_path):
    store = FeatureStore(Preprocessing(**SPECTRA), tmp_path, Cache(tmp_path / "cache"))

    def add(name):
        write_edf(tmp_path / f"c/p/{name}.edf")
        return catalog_of(tmp_path / "c").records()

    add("a")
    assert store.fill(add("b"), ALONE) == 2
    records = add("c")
    assert store.fill(records, ALONE) == 1
    path = store.path(records[0])
    whole = path.read_bytes()
    path.write_bytes(whole[:-4])
    assert store.fill(records, ALONE) == 1
    assert store.open(path).tobytes() == whole
