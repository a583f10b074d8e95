import numpy as np
import pytest
from features import roy
from helpers import ALONE, catalog_of, noise, write, write_edf
from hypothesis import given
from hypothesis import strategies as st

from ictal.core.cache import Cache
from ictal.dataset.classes import TUSZ_CLASSES, classed
from ictal.features.base import FEATURES
from ictal.features.preprocessing import Excerpt, Preprocessing
from ictal.features.store import SeizureStore
from ictal.signals.recording import ArrayRecording, Segment
from ictal.signals.timeline import Timeline


def eeg(seconds):
    """Thirty windows of 20 channels that share some sources. One has a flat channel."""
    rng = np.random.default_rng(seconds)
    windows = rng.normal(size=(20, 24)) @ rng.normal(size=(30, 24, 250 * seconds)).cumsum(axis=2)
    windows[3, 5] = 0
    return windows.astype(np.float32)


@pytest.mark.parametrize(("f_max", "seconds"), [(24, 1), (96, 2), (12, 16)])
def test_both_methods_match_the_plain_reference(f_max, seconds):
    windows, options = eeg(seconds), {"f_max": f_max, "frame_s": seconds}
    found = FEATURES.create({"name": "log10-spectra", **options}).transform(windows)
    assert found.shape == (30, 20, f_max * seconds)
    exact = windows.astype(float)
    np.testing.assert_allclose(found, [roy.method_one(w, f_max, seconds) for w in exact], atol=2e-3)
    for form, size in (("paper", 210), ("code", 420 + 20 * f_max * seconds)):
        features = FEATURES.create({"name": "correlations", "form": form, **options})
        expected = [roy.method_two(window, f_max, seconds, form) for window in exact]
        found = features.transform(windows)
        assert found.shape == (30, 1, size)
        np.testing.assert_allclose(found[:, 0], expected, atol=2e-3)
    np.testing.assert_array_equal(windows, eeg(seconds))


def preprocessing(overlap=0.75, **features):
    montage = {"name": "custom", "channels": ["Fp1", "F7"], "min_channels": 1}
    return Preprocessing(
        montage=montage, features={"name": "log10-spectra", **features}, overlap=overlap
    )


def test_windows_step_by_62_samples_and_are_cut_from_the_seizure_itself():
    signal = noise(1, 2500).astype(np.float32)
    recording = ArrayRecording(signal, 250, ["Fp1"])
    excerpt = Excerpt(preprocessing(), Timeline(recording.segments), (2, 4))
    assert excerpt.starts.tolist() == [0, 62, 124, 186, 248]
    found = excerpt.windows(excerpt.read(recording), np.array([2]))[0, 0]
    np.testing.assert_allclose(found[:1], roy.method_one(signal[:, 624:874], 24, 1), atol=1e-4)
    assert np.isnan(found[1]).all()


@given(
    st.lists(st.integers(1, 40), min_size=2, max_size=8),
    st.floats(0, 1, exclude_max=True),
    st.floats(0.001, 20),
    st.sampled_from([0, 0.5, 0.75]),
)
def test_no_window_leaves_its_seizure_or_crosses_a_gap(tenths, place, length, overlap):
    edges = np.cumsum([0, *tenths]) / 10
    segments = [Segment(a, b - a) for a, b in zip(edges[::2], edges[1::2], strict=False)]
    start = place * segments[0].duration_s * 0.99
    excerpt = Excerpt(preprocessing(overlap), Timeline(segments), (start, start + length))
    clock = np.concatenate([segments[at][0] + np.arange(a, b) / 250 for at, a, b in excerpt.pieces])
    for first in excerpt.starts:
        assert clock[first + 249] - clock[first] == pytest.approx(249 / 250)
        assert start - 0.003 < clock[first] < clock[first + 249] < start + length
    signal = noise(2, excerpt.samples).astype(np.float32)
    scored = np.concatenate([excerpt.windows(signal, picks) for picks in excerpt.batches])
    assert len(scored) == max(len(excerpt.starts), 1)
    assert np.isfinite(scored).all()


def test_the_store_reads_and_encodes_a_seizure_once_and_mends_damage(tmp_path):
    write_edf(tmp_path / "c/p/a.edf")
    write(tmp_path / "c/seizures.csv", "file,start,stop,type\np/a.edf,1,3,fnsz\np/a.edf,5,9,absz")
    seizures = classed(catalog_of(tmp_path / "c").records(), TUSZ_CLASSES)
    store, other = (
        SeizureStore(preprocessing(o), tmp_path, Cache(tmp_path / "cache")) for o in (0.5, 0)
    )
    assert [store.fill(seizures, ALONE), other.fill(seizures, ALONE)] == [2, 0]

    class Encoder:
        digest, width, seen = "", 3, 0

        def __call__(self, windows):
            self.seen += len(windows)
            return windows[:, 0, 0, :3]

    encoder = Encoder()
    first = store.encoded(seizures[1], encoder).copy()
    store.encoded(seizures[1], encoder)
    assert (encoder.seen, len(other.encoded(seizures[1], encoder))) == (7, 4)
    for file in (tmp_path / "cache").rglob("*.f32"):
        file.write_bytes(file.read_bytes()[:-4])
    np.testing.assert_array_equal(store.encoded(seizures[1], encoder), first)
