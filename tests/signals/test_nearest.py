import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ictal import IctalError
from ictal.signals.channels import Channel
from ictal.signals.montages import DOUBLE_BANANA, MONTAGES, TEN_TWENTY
from ictal.signals.recording import ArrayRecording


def derived(labels):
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
def test_the_pairs_that_stand_in(labels, expected):
    assert list(filter(None, derived(labels.split()).names)) == expected.split()


@given(st.lists(st.sampled_from([*TEN_TWENTY, "FC1", "TP9"]), min_size=2, unique=True))
def test_any_electrodes_give_true_pairs_whatever_their_order(labels):
    found, values = derived(labels), np.arange(len(labels))[:, None] ** 2 + 1000
    assert found.names == derived(labels[::-1]).names
    pairs = [[labels.index(end) for end in name.split("-")] for name in found.names if name]
    assert len({frozenset(pair) for pair in pairs}) == len(pairs)
    assert len(pairs) == 18 or {end for pair in pairs for end in pair} == set(range(len(labels)))
    signal = found.read(ArrayRecording(values, 100, labels), 100, 0, 0, 1)
    assert signal.tolist() == [(values[a] - values[b]).tolist() for a, b in pairs]


def test_no_eeg_is_named():
    with pytest.raises(IctalError, match=r"a\.edf has 0 EEG channels"):
        derived(["ECG"])
