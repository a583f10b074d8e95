import mne
import numpy as np
import pytest

from ictal.signals.channels import mirrored, position


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Fp2", (0.3090, 0.9511, 0)),
        ("F7", (-0.8090, 0.5878, 0)),
        ("P8", (0.8090, -0.5878, 0)),
        ("O1", (-0.3090, -0.9511, 0)),
        ("P3", (-0.5489, -0.6717, 0.4975)),
        ("C4", (0.7071, 0, 0.7071)),
        ("Pz", (0, -0.7071, 0.7071)),
        ("Cz-T8", (0.7071, 0, 0.7071)),
    ],
)
def test_the_ten_twenty_system_is_where_tang_has_it(name, expected):
    np.testing.assert_allclose(position(name), expected, atol=1e-4)


def test_a_dense_cap_lies_near_the_makers_own_positions():
    cap = mne.channels.make_standard_montage("easycap-M1").get_positions()["ch_pos"]
    known = {name: place for name in cap if (place := position(name)) is not None}
    assert len(known) >= 70
    for name, place in known.items():
        assert np.linalg.norm(place - cap[name] / np.linalg.norm(cap[name])) < 0.1, name
        np.testing.assert_allclose(position(mirrored(name)), place * (-1, 1, 1), atol=1e-9)


@pytest.mark.parametrize("name", ["BTEleft", "ECG", "C3-A2", "T7-T8", "Fp3"])
def test_an_unknown_place_is_not_guessed(name):
    assert position(name) is None
