"""Numbered series, channel maps and stated units, and the notes on a recording's channels."""

import mne
import numpy as np
import pytest
from helpers import call_ictal, catalog_of, eeg_like, write, write_edf

import ictal
from ictal import IctalError
from ictal.signals.channel_map import NETS, Corrections, Stated
from ictal.signals.channels import position
from ictal.signals.montages import MONTAGES, TEN_TWENTY, MissingChannelsError
from ictal.signals.recording import ArrayRecording


def series(stems, count, form="{}{}"):
    return [form.format(stem, number + 1) for stem in stems for number in range(count)]


def recording(labels, **corrections):
    plain = ArrayRecording(np.zeros((len(labels), 9)), 100, labels)
    return Corrections(**corrections).applied_to(plain)


def eeg(labels, **corrections):
    return [c.name for c in recording(labels, **corrections).channels if c.kind == "eeg"]


def notes(path, **options):
    found = ictal.inspect(path, **options)["problems"]
    return {p["check"]: (p["severity"], p["message"]) for p in found if p["check"] != "no seizures"}


@pytest.mark.parametrize(
    "labels",
    [
        series("ABCD", 32), series("AB", 32), series("A", 16), series("CFT", 12), series("CF", 4),
        series(["F", "T", "LH"], 8, "POL {}{}"), series("CP", 8, "EEG {}{}-Ref"), series("T", 6),
        [f"C{n}-C{n + 1}" for n in range(1, 8)], [f"EEG {n:02}" for n in range(1, 20)],
        ["EEG 01", "EEG 02"], series(["FP", "O"], 6), series(["LA", "FT", "TP", "PO"], 8),
        series(["AF", "F", "C", "P"], 6), series(["A", "B", "C", "TP", "FC", "CP"], 6),
    ],
)  # fmt: skip
def test_a_numbered_series_has_no_scalp_electrode(labels):
    assert eeg(labels) == []
    with pytest.raises(MissingChannelsError, match="channel map"):
        MONTAGES.create({"name": "referential", "min_channels": 1}).derive(
            recording(labels).channels, "it"
        )


@pytest.mark.parametrize(
    "spare", [series(["C12"], 8), [f"F{n}" for n in (1, 2, 5, 6, 9, 10, 11, 12)]]
)
def test_further_inputs_cost_a_whole_ten_twenty_set_nothing(spare):
    assert set(eeg([*TEN_TWENTY, *spare])) >= set(TEN_TWENTY)


def test_the_scalp_beside_depth_contacts_is_kept():
    assert eeg(["Fz", "Cz", "O1", *series("AFT", 8)]) == ["Fz", "Cz", "O1"]


@pytest.mark.parametrize(
    "labels",
    [
        *[mne.channels.make_standard_montage(n).ch_names for n in ("biosemi64", "easycap-M1")],
        [*TEN_TWENTY, "F1", "F2", "C1", "C2", "A1", "A2"],
        ["Fp1", "Cz", *series("T", 6)], ["T3", "T4", "T5", "T6"], [*series("C", 6), "Cz"],
        [*TEN_TWENTY, "C1", "C2", "C5", "C6", "T1", "T2"],
        ["F1", "F2", "F3", "F4", "C3", "O1", "Cz"],
        ["F7-CS2", "01-CS2", "02"],
    ],
)  # fmt: skip
def test_real_caps_lose_no_electrode(labels):
    assert len(eeg(labels)) == len(labels)


@pytest.mark.parametrize("size", [16, 32, 64])
def test_biosemis_small_caps_are_as_mne_has_them(size):
    names = mne.channels.make_standard_montage(f"biosemi{size}").ch_names
    assert eeg(series("AB", 32)[:size], channel_map=(f"biosemi-{size}",)) == names


@pytest.mark.parametrize(
    "name", [name for name in NETS if not name.startswith("biosemi") or len(name) > 10]
)
def test_a_dense_cap_gets_electrodes_that_lie_as_the_ten_twenty_ones_do(name):
    maker, size = name.split("-")
    sizes = {"32": "32", "64": "65_1.0", "128": "129", "256": "257"}
    kind = f"biosemi{size}" if maker == "biosemi" else f"GSN-HydroCel-{sizes[size]}"
    places = mne.channels.make_standard_montage(kind).get_positions()["ch_pos"]
    channels = recording(list(places), channel_map=(name,)).channels
    found = {c.name: places[c.label] for c in channels if c.kind == "eeg"}
    assert set(found) == set(TEN_TWENTY)
    points = np.array([[*found[one], 1] for one in TEN_TWENTY])
    ideal = np.array([position(one) for one in TEN_TWENTY])
    fitted = points @ np.linalg.lstsq(points, ideal)[0]
    assert np.linalg.norm(fitted - ideal, axis=1).max() < 0.3  # Neighbours are 0.6 apart.
    assert found["C3"][0] < 0 < found["Fz"][1]


def test_a_ready_map_leaves_other_caps_alone():
    for labels in ([*TEN_TWENTY, "A1", "A2"], series("ABCD", 32), series("A", 16)):
        assert eeg(labels, channel_map=("biosemi-64", "egi-32")) == eeg(labels)
    assert eeg(series("E", 128), channel_map=("egi-64",)) == []


def test_a_users_map_keeps_references_and_pairs():
    own = {"e1": "Fp1", "E2": "T3", "X": "ECG", "C4": "ignore", "EEG 7": "C3-P3", "DC*": "ignore"}
    labels = ["EEG E1-REF", "E1-E2", "E2-A1", "X-0", "C4", "eeg 7", "DC1"]
    found = recording(labels, channel_map=(own,)).channels
    assert [c.name for c in found if not c.excluded] == ["Fp1", "Fp1-T7", "T7-A1", "ECG", "C3-P3"]


def test_a_bad_channel_is_masked_even_where_the_montage_needs_all():
    channels = recording(TEN_TWENTY, stated={"t7": Stated(bad=True)}).channels
    found = MONTAGES.create("double-banana").derive(channels, "it")
    assert np.array(found.names)[~found.present].tolist() == ["F7-T7", "T7-P7"]
    assert "F7-P7" in MONTAGES.create("nearest").derive(channels, "it").names


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.yaml", "E1: Fp1\nE2: F7"),
        ("m.csv", "Label;Electrode\r\nE1;Fp1\r\nE2;F7"),
        (None, "E1=Fp1, E2=F7"),
    ],
)
def test_the_ways_of_giving_a_map(tmp_path, name, text):
    write_edf(tmp_path / "c/p/a.edf", labels=["E1", "E2"])
    assert "--channel-map" in notes(tmp_path / "c")["channels"][1]
    given = write(tmp_path / name, text) if name else text
    assert "0 errors" in call_ictal(tmp_path, "inspect", "c", "--channel-map", given).stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel_map": "biosemi64"}, "Did you mean 'biosemi-64'"),
        ({"channel_map": {"E1": "Fq1"}}, "'E1' is mapped to 'Fq1'"),
        ({"channel_map": "lost.csv"}, "lost.csv cannot be read"),
        ({"unit": "ohm"}, "not a unit of voltage"),
    ],
)
def test_a_wrong_map_or_unit_is_named(tmp_path, options, message):
    with pytest.raises(IctalError, match=message):
        ictal.inspect(write_edf(tmp_path / "a.edf"), **options)


def test_the_catalog_keeps_the_map_and_the_unit_for_training(tmp_path):
    signal = eeg_like(2, 1000)
    write_edf(tmp_path / "c/p/a.edf", signal, labels=["E1", "F7"], unit=["", "uV"])
    (plain,) = catalog_of(tmp_path / "c").records()
    catalog_of(tmp_path / "c", channel_map={"E1": "Fp1"}, unit="mV").save(tmp_path / "saved")
    (record,) = type(catalog_of(tmp_path / "c")).load(tmp_path / "saved").records()
    opened = record.open(tmp_path)
    pair = MONTAGES.create({"name": "custom", "channels": ["Fp1-F7"]}).derive(opened.channels, "")
    np.testing.assert_allclose(pair.read(opened, 100, 0, 0, 1000)[0], signal[0] * 1000 - signal[1])
    assert record.digest != plain.digest


def test_it_warns_when_most_channels_go_unused(tmp_path):
    path = write_edf(tmp_path / "a.edf", labels=[*series("E", 32), "Cz"])
    assert notes(path)["unused channels"][1].startswith("32 of its 33 channels are not used")
    assert notes(path, channel_map="egi-32") == {}
    assert notes(write_edf(tmp_path / "b.edf", labels=[*TEN_TWENTY, *series("X", 24)])) == {}


@pytest.mark.parametrize(
    ("flat", "check"), [("Cz", "reference"), ("A1", "reference"), ("T7", "flat")]
)
def test_a_flat_channel_is_accepted_only_as_the_reference(tmp_path, flat, check):
    signal = eeg_like(3, 1000) * [[1], [1], [0]]
    assert list(notes(write_edf(tmp_path / "a.edf", signal, labels=["Fp1", "F7", flat]))) == [check]


def test_coarse_steps_are_named(tmp_path):
    path = write_edf(tmp_path / "a.edf", eeg_like(2, 1000) // 25 * 25)
    assert "steps of 25 µV" in notes(path)["resolution"][1]
