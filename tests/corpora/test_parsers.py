"""Every layout's parser, on damaged annotation files and on the public corpora's own files."""

import tarfile

import pandas as pd
import pytest
from helpers import read, seizures, write, write_edf
from hypothesis import given, settings
from hypothesis import strategies as st

import ictal
from ictal import IctalError
from ictal.core.files import MAX_TEXT_BYTES

CSV = "# duration = 9.00 secs\nchannel,start_time,stop_time,label,confidence\n"
SAMPLES = {
    "seizures.csv": ("p/a.edf", "file,patient,start,stop,type\np/a.edf,p,1.5,00:00:03,focal\n"),
    "seizures.xlsx": ("p/a.edf", "PK\x03\x04"),
    "p/a.tsv": ("p/a.edf", "start\tduration\n2000-01-01 00:00:01\t2\n"),
    "sub-1_events.tsv": (
        "sub-1_eeg.edf",
        "onset\tduration\teventType\tconfidence\trecordingDuration\n1\t2\tsz\t1\t9\n",
    ),
    "a_s001_t000.tse": ("a_s001_t000.edf", "version = tse_v1.0.0\n\n0 1 bckg 1\n1 9 fnsz 1\n"),
    "a_s001_t000.csv": ("a_s001_t000.edf", f"{CSV}FP1-F7,1,3,fnsz,1\nF7-T3,2,4,gnsz,1\n"),
    "a_s001_t000.csv_bi": ("a_s001_t000.edf", f"{CSV}TERM,1,3,seiz,1\n"),
    "P_ID01_r1_a1.tsv": ("P_ID01_r1.edf", "# x\n1\t3\tFIA\tnote\n5\tNone\tFA\n"),
    "chb01-summary.txt": (
        "chb01_01.edf",
        "File Name: chb01_01.edf\nNumber of Seizures in File: 1\nSeizure Start Time: 1 seconds\nSeizure End Time: 3 seconds\n",
    ),
    "Seizures-list-PN00.txt": (
        "PN00-1.edf",
        "File name: PN00-1.edf\nRegistration start time: 00.00.00\nSeizure start time: 00.00.01\nSeizure end time: 00.00.03\n",
    ),
}
PIECES = st.sampled_from(
    [
        *'\n\t,;:."#-/\\ ',
        "nan",
        "inf",
        "1e999",
        "..",
        "9" * 30,
        "\0",
        "٣",
        "²",
        "",
        "99:99:99",
        " pm",
    ]
)
PIECES = (PIECES | st.text(max_size=4)).map(str.encode) | st.binary(max_size=3)


@pytest.mark.parametrize("name", SAMPLES)
@given(st.lists(st.tuples(st.integers(0, 140), st.integers(0, 12), PIECES), max_size=4))
@settings(max_examples=250)
def test_any_damage_gives_a_result_or_our_own_error(tmp_path, name, edits):
    recording, text = SAMPLES[name]
    raw = bytearray(text.encode())
    for back, length, piece in edits:
        at = max(len(raw) - back, 0)
        raw[at : at + length] = piece
    write_edf(tmp_path / recording, rates=1)
    write(tmp_path / name, bytes(raw))
    try:
        outcome = all(
            abs(t) < 1e12
            for spans in seizures(read(tmp_path)).values()
            for span in spans
            for t in span
        )
    except IctalError as error:
        outcome = name in str(error) or "holds no recordings" in str(error)
    assert outcome


def test_a_table_past_the_limit_is_not_read(tmp_path):
    write_edf(tmp_path / "p/a.edf")
    with (tmp_path / "seizures.csv").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(IctalError, match="above the limit"):
        read(tmp_path)


def test_chbmits_own_summaries(shared):
    expected = pd.read_csv(shared / "formats/chbmit/expected_seizures.tsv", sep="\t")
    corpus = read(shared / "formats/chbmit")
    found = [(path, *span) for path, spans in seizures(corpus).items() for span in spans]
    assert len(found) == 198
    assert sorted(found) == sorted(expected.itertuples(index=False, name=None))
    assert sum(problem.check == "erratum" for problem in corpus.problems) == 4


def test_sienas_own_lists(shared):
    table = pd.read_csv(shared / "formats/siena/expected_seizures.tsv", sep="\t")
    expected = table[table["file"].str.match("PN00|PN16")][["file", "onset_s", "offset_s"]]
    found = [
        (path[5:], *span)
        for path, spans in seizures(read(shared / "formats/siena")).items()
        for span in spans
    ]
    assert len(found) == 7
    assert found == list(expected.itertuples(index=False, name=None))


def test_seizeit2s_own_events(shared, tmp_path):
    with tarfile.open(shared / "formats/seizeit2/all_sidecars.tar.gz") as archive:
        archive.extractall(tmp_path, [m for m in archive if m.name.endswith(".tsv")], filter="data")
    expected = pd.read_csv(shared / "formats/seizeit2/expected_runs.tsv", sep="\t", index_col="run")
    corpus = read(tmp_path)
    found = {path.split("/")[-1][:-8]: len(spans) for path, spans in seizures(corpus).items()}
    assert found == expected["seizures"].to_dict()
    assert sum(found.values()) == 883
    assert not [
        event for entry in corpus.entries for event in entry.events if event.type == "unknown"
    ]


@pytest.mark.parametrize(
    ("name", "patients", "count", "hours"),
    [
        ("chbmit", 22, 181, 4.99),
        ("siena", 5, 16, 0.56),
        ("seizeit2", 44, 212, 5.435),
        ("szdb", 5, 6, 9.28),
        ("eegmat", 12, 0, 0.6),
    ],
)
def test_the_excerpts(shared, tmp_path, name, patients, count, hours):
    with tarfile.open(shared / f"corpora/{name}.tar.bz2") as archive:
        archive.extractall(tmp_path, filter="data")
    found = ictal.inspect(tmp_path / name)
    assert (found["patients"], found["seizures"]) == (patients, count)
    assert found["duration_s"] / 3600 == pytest.approx(hours, abs=0.01)
    assert [problem for problem in found["problems"] if problem["severity"] == "error"] == []
