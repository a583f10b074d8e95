import numpy as np
import pytest
from helpers import noise
from hypothesis import given
from hypothesis import strategies as st

from ictal import IctalError
from ictal.signals.channels import Channel
from ictal.signals.formats import open_recording
from ictal.signals.montages import DOUBLE_BANANA, MONTAGES, TCP, TEN_TWENTY, MissingChannelsError
from ictal.signals.recording import ArrayRecording

POTENTIALS = dict(zip(TEN_TWENTY, noise(19, 50), strict=True))


def potential(name):
    plus, _, minus = name.partition("-")
    return POTENTIALS[plus] - POTENTIALS.get(minus, 0)


def derived(montage, names, labels=None):
    recording = ArrayRecording([potential(name) for name in names], 50, labels or names)
    derivation = MONTAGES.create(montage).derive(recording.channels, "x.edf")
    return derivation, derivation.read(recording, 50, 0, 0, 50)


@pytest.mark.parametrize(
    ("montage", "pairs"), [("double-banana", DOUBLE_BANANA), ("tcp", TCP), ("any", DOUBLE_BANANA)]
)
def test_pairs_come_from_referential_channels_in_any_order(montage, pairs):
    np.testing.assert_array_equal(
        derived(montage, TEN_TWENTY[::-1])[1], list(map(potential, pairs))
    )


def test_inverted_and_duplicate_pairs():
    stored = ["-".join(pair.split("-")[::-1]) for pair in DOUBLE_BANANA] + ["T8-P8", "T8-P8"]
    np.testing.assert_array_equal(
        derived("double-banana", stored)[1], list(map(potential, DOUBLE_BANANA))
    )


def test_the_common_average():
    signal = np.array(list(POTENTIALS.values()))
    np.testing.assert_allclose(
        derived("average", TEN_TWENTY)[1], signal - signal.mean(axis=0), atol=1e-3
    )


def test_a_users_own_list_takes_any_spelling():
    found = derived({"name": "custom", "channels": ["t3-T5", "CZ"]}, TEN_TWENTY)[1]
    np.testing.assert_array_equal(found, [potential("T7-P7"), potential("Cz")])


def test_a_missing_channel_is_named_or_masked():
    without_o1 = [name for name in TEN_TWENTY if name != "O1"]
    with pytest.raises(MissingChannelsError, match=r"x\.edf cannot give P7-O1, P3-O1"):
        derived("double-banana", without_o1)
    assert derived({"name": "double-banana", "min_channels": 16}, without_o1)[0].present.sum() == 16
    with pytest.raises(MissingChannelsError):
        derived("referential", DOUBLE_BANANA)


def test_a_spread_subset_has_its_own_mean_or_says_that_the_mean_differs():
    four, own = ("F7", "F8", "P7", "P8"), {"name": "spread", "size": 4, "average": "subset"}
    signals = np.array([POTENTIALS[name] for name in four])
    for recorded in (four, TEN_TWENTY):
        np.testing.assert_allclose(derived(own, recorded)[1], signals - signals.mean(0), atol=1e-3)

    def caveat(montage, names):
        return MONTAGES.create(montage).caveat([Channel.from_label(name, 50) for name in names])

    assert "but only 4 are usable" in caveat(own | {"average": "all"}, four)
    assert caveat(own, four) is caveat(own | {"average": "all"}, TEN_TWENTY) is None


def test_the_spread_sets_nest_and_stand_against_the_mean_of_all_electrodes():
    mean = np.mean(list(POTENTIALS.values()), axis=0)
    signal = derived({"name": "spread", "size": 4}, TEN_TWENTY)[1]
    expected = [POTENTIALS[name] - mean for name in ("F7", "F8", "P7", "P8")]
    np.testing.assert_allclose(signal, expected, atol=1e-3)
    for bipolar, whole in ((False, TEN_TWENTY), (True, DOUBLE_BANANA)):
        sets = [
            MONTAGES.create({"name": "spread", "size": n, "bipolar": bipolar}) for n in (4, 9, 19)
        ]
        assert set(sets[0].names) < set(sets[1].names) < set(sets[2].names) == set(whole)
        assert [len(one.mirror_order()) for one in sets] == [4, 9, len(whole)]


def test_mirroring_swaps_the_sides():
    order = MONTAGES.create("double-banana").mirror_order()
    swapped = dict(zip(DOUBLE_BANANA, (DOUBLE_BANANA[i] for i in order), strict=True))
    assert (swapped["Fp1-F7"], swapped["P4-O2"], swapped["Fz-Cz"]) == ("Fp2-F8", "P3-O1", "Fz-Cz")


def test_every_chbmit_clip_gives_the_double_banana(shared):
    clips = sorted((shared / "formats/chbmit/clips").glob("*.edf"))
    assert len(clips) == 5
    for recording in map(open_recording, clips):
        derivation = MONTAGES.create("double-banana").derive(recording.channels, recording.name)
        signal = derivation.read(recording, 256, 0, 0, 1024)
        assert signal.shape == (18, 1024)
        assert signal.std(axis=1).min() > 1


def nearest(labels):
    return MONTAGES.create("nearest").derive([Channel.from_label(n, 100) for n in labels], "a.edf")


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (" ".join(TEN_TWENTY), " ".join(DOUBLE_BANANA)),
        (
            "Fp1 Fp2 C3 C4 T3 T4 O1 O2 A1",
            "Fp1-T7 T7-O1 Fp1-C3 C3-O1 Fp2-C4 C4-O2 Fp2-T8 T8-O2",
        ),
        ("C3 C4 Cz", "C3-Cz C4-Cz"),
        ("F7-T7 P8-O2 ECG", "F7-T7 P8-O2"),
        ("C3-A2 C4-A1", "C3-A2 C4-A1"),
        ("Cz-Cz Fp1-F7", "Fp1-F7"),
        ("BTEleft CROSStop", "BTEleft CROSStop"),
    ],
)
def test_nearest_substitutes_for_missing_pairs(labels, expected):
    assert list(filter(None, nearest(labels.split()).names)) == expected.split()


@given(st.lists(st.sampled_from([*TEN_TWENTY, "FC1", "TP9"]), min_size=2, unique=True))
def test_nearest_gives_true_pairs_from_any_electrodes_in_any_order(labels):
    found, values = nearest(labels), np.arange(len(labels))[:, None] ** 2 + 1000
    assert found.names == nearest(labels[::-1]).names
    pairs = [[labels.index(end) for end in name.split("-")] for name in found.names if name]
    assert len({frozenset(pair) for pair in pairs}) == len(pairs)
    assert len(pairs) == 18 or {end for pair in pairs for end in pair} == set(range(len(labels)))
    signal = found.read(ArrayRecording(values, 100, labels), 100, 0, 0, 1)
    assert signal.tolist() == [(values[a] - values[b]).tolist() for a, b in pairs]


def test_nearest_names_a_recording_without_eeg():
    with pytest.raises(IctalError, match=r"a\.edf has 0 EEG channels"):
        nearest(["ECG"])
