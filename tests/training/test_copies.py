"""Altered copies of recordings, and the samplers' weights for corpora."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import TREES, catalog_of, eeg_like, record, write, write_edf
from hypothesis import given
from hypothesis import strategies as st

from ictal import IctalError
from ictal.experiments.settings import Experiment
from ictal.features.preprocessing import Preprocessing
from ictal.signals.channels import Channel
from ictal.signals.montages import DOUBLE_BANANA, TEN_TWENTY
from ictal.training.copies import Copies, _another_reference
from ictal.training.samplers import SAMPLERS
from ictal.training.windows import LabelledWindows

SETTINGS = Preprocessing(montage="nearest", features="rhythms")
UNALTERED = dict.fromkeys(Copies.model_fields, 0) | {"count": 3}


@pytest.fixture
def original(tmp_path):
    """200 s, in which the signal is 20 times as large during a seizure from 60 to 90 s."""
    signal = eeg_like(19, 20_000)
    signal[:, 6000:9000] *= 20
    write_edf(tmp_path / "c/p/a.edf", signal, labels=TEN_TWENTY)
    write(tmp_path / "c/seizures.csv", "file,start,stop\np/a.edf,60,90\n")
    return catalog_of(tmp_path / "c").records()[0]


def pieces_of(source, folder, **changes):
    copy = Copies(**UNALTERED | changes).of(source, SETTINGS)
    recording, labels = copy.open(folder), copy.labels()
    return [
        (recording.read(range(18), at, 0, recording.n_samples(0, at)), labels[rows])
        for at, rows in enumerate(copy.timeline.slices())
    ]


def by_second(signal):
    return signal[:, : signal.shape[1] // 100 * 100].reshape(18, -1, 100).std(axis=(0, 2))


def test_with_no_change_a_copy_is_the_original_in_its_montage(original, tmp_path):
    recording = original.open(tmp_path)
    whole = SETTINGS.derive(recording.channels, "").read(recording, 100, 0, 0, 20_000)
    pieces = pieces_of(original, tmp_path)
    assert len(pieces) == 6
    for (signal, _), half in zip(pieces, np.split(whole, 2, axis=1) * 3, strict=True):
        np.testing.assert_allclose(signal, half - half.mean(axis=1, keepdims=True), atol=1e-3)


def test_labels_follow_the_signal_when_its_speed_changes(original, tmp_path):
    pieces = pieces_of(original, tmp_path, speed=0.4, count=6)
    assert len({len(labels) for _, labels in pieces}) > 6
    for signal, labels in pieces:
        large = by_second(signal) > 300
        assert np.count_nonzero(large != labels[: len(large)]) <= 2


@pytest.mark.parametrize("change", ["recorder", "reference", "subset", "sleep", "artefacts"])
def test_a_change_reaches_both_classes_and_is_repeatable(original, tmp_path, change):
    plain = pieces_of(original, tmp_path, count=8)
    altered, again = (pieces_of(original, tmp_path, count=8, **{change: 1}) for _ in range(2))
    assert all(np.array_equal(a[0], b[0]) for a, b in zip(altered, again, strict=True))
    changes = np.concatenate([by_second(a[0] - b[0]) for a, b in zip(altered, plain, strict=True)])
    labels = np.concatenate([own for _, own in plain])
    assert np.isfinite(changes).all()
    assert min(changes[labels == 1].mean(), changes[labels == 0].mean()) > 1


def test_a_simulated_seizure_is_labelled_where_it_is_and_only_in_background(original, tmp_path):
    free = replace(original, events=[], background=True)
    plain, hosts = (pieces_of(free, tmp_path, seizures=chance) for chance in (0, 1))
    for (before, _), (after, labels) in zip(plain, hosts, strict=True):
        assert 19 <= labels.sum() <= 71
        assert np.count_nonzero((by_second(after - before) > 0.5) != labels) <= 3
    for source in (replace(free, background=False), replace(free, targets=("sz_gen",))):
        assert not Copies(seizures=1).of(source, SETTINGS).events


@given(st.integers(1, 5000), st.integers(1, 10))
def test_the_copies_cover_the_recording_and_each_has_the_seizure(duration_s, count):
    channels = [Channel.from_label("C3-P3", 100)]
    source = record("p", [(0, 1)], [(0, duration_s)], channels=channels)
    copy = Copies(count=count, speed=0).of(source, SETTINGS)
    assert len(copy.seizures) == count
    covered = {(piece.first, piece.last) for piece in copy.source.pieces}
    assert sum(last - first for first, last in covered) == 100 * duration_s
    assert copy.timeline.duration_s <= duration_s + 300 * count


@pytest.mark.parametrize("seed", range(4))
def test_another_reference_is_a_true_montage_of_the_electrodes(seed):
    channels = [Channel.from_label(name, 100) for name in DOUBLE_BANANA]
    pairs = np.array(
        [[(e == c.leads[0]) - (e == c.leads[1]) for e in TEN_TWENTY] for c in channels]
    )
    weights = _another_reference(channels, np.random.default_rng(seed)) @ pairs
    np.testing.assert_allclose(weights.sum(axis=1), 0, atol=1e-5)
    assert [TEN_TWENTY[at] for at in weights.argmax(axis=1)] == [c.leads[0] for c in channels]
    assert not np.allclose(weights, pairs)


def test_copies_are_refused_where_they_would_leak():
    with pytest.raises(IctalError, match="cannot be made of copies"):
        Experiment.parse(TREES | {"copies": {}, "leaky_split": {"by": "window"}}, "params.yaml")


class Windows(LabelledWindows):
    """400 windows of each person. Half of them are seizures in `c`, and a tenth in `b`."""

    def __init__(self):
        people = {"a": 16, "b": 4, "c": 4}
        records = [
            record(f"{corpus}/{n}", corpus=corpus, background=corpus != "c")
            for corpus, count in people.items()
            for n in range(count)
        ]
        self._come_from(records, np.arange(24).repeat(400))
        self.labels = (np.tile(np.arange(400), 24) < np.array([0, 40, 200])[self.corpus]) * 1

    def take(self, picks, length=1):
        raise NotImplementedError


def drawn(**sampler):
    """Count a draw's background and its seizures in each corpus."""
    windows = Windows()
    picks = SAMPLERS.create(sampler).draw(windows, np.random.default_rng(0))
    return np.bincount(windows.labels[picks] * 3 + windows.corpus[picks], minlength=6).reshape(2, 3)


def test_per_corpus_keeps_easy_background_from_crowding_out_the_rest():
    found = drawn(name="per-corpus", windows=1200, background=0.5, simulated=0.1)
    np.testing.assert_allclose(found, [[200, 100, 300], [0, 60, 540]], atol=1)


@pytest.mark.parametrize("name", SAMPLERS.builtin)
def test_every_sampler_weights_corpora(name):
    plain, heavy, without = (
        drawn(name=name, windows=1900, weights=weights)[0]
        for weights in ({"a": 1}, {"b": 3}, {"a": 0})
    )
    assert heavy[1] / heavy[0] == pytest.approx(3 * plain[1] / plain[0], rel=0.15)
    assert (without[0], without[1] > 0) == (0, True)
    with pytest.raises(IctalError, match="leaves a class with no windows"):
        drawn(name=name, weights={"b": 0, "c": 0})
