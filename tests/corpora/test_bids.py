"""BIDS as its specification has it, with MNE-BIDS as the oracle."""

import mne_bids
import pytest
from helpers import eeg_like, errors, read, seizures, write, write_edf
from vendor_files import gdf, raw_of

import ictal

RUN = "sub-1/ses-a/eeg/sub-1_ses-a_task-x_run-1_eeg.edf"
OWN = RUN.replace("eeg.edf", "{}.tsv")
HEADER = "onset\tduration\ttrial_type\tvalue\n"


def events(root, name, *rows):
    write(root / name, HEADER + "".join("\t".join(map(str, row)) + "\n" for row in rows))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["BrainVision", "EDF"])
def test_what_mne_bids_writes_is_read_as_it_reads_it(tmp_path, form):
    labels, types = ["Fp1", "F7", "T3", "X1", "T1"], ["eeg", "eeg", "eeg", "ecg", "misc"]
    raw = raw_of(eeg_like(5, 2000), labels, types, [(1, 2, "artf"), (4, 3, "seizure")])
    raw.info["bads"] = ["T3"]
    path = mne_bids.BIDSPath("01", task="x", run=1, root=tmp_path, datatype="eeg")
    path = mne_bids.write_raw_bids(raw, path, format=form, allow_preload=True, verbose="error")
    for kind in ("channels", "events"):  # Both are inherited from the subject's folder.
        next(tmp_path.rglob(f"*_{kind}.tsv")).rename(tmp_path / f"sub-01/sub-01_task-x_{kind}.tsv")
    theirs, found = mne_bids.read_raw_bids(path, verbose="error"), ictal.inspect(tmp_path)
    (file,) = found["files"]
    for kind in ("eeg", "ecg"):
        ours = [c["label"] for c in file["channels"] if c["kind"] == kind]
        assert ours == theirs.copy().pick(kind, exclude="bads").ch_names
    marked = [
        (a["onset"], a["duration"]) for a in theirs.annotations if a["description"] == "seizure"
    ]
    assert [(e["onset"], e["duration"]) for e in file["events"]] == marked == [(4, 3)]
    assert [(p["check"], p["severity"]) for p in found["problems"]] == [("bad channels", "note")]


def test_the_nearest_events_file_applies(tmp_path):
    write_edf(tmp_path / RUN)
    events(tmp_path, "task-y_events.tsv", (8, 1, "seizure", 1))
    names = ["task-x", "sub-1/sub-1_task-x", "sub-1/ses-a/sub-1_ses-a", OWN[: -len("_{}.tsv")]]
    for onset, name in enumerate(names):
        events(tmp_path, f"{name}_events.tsv", (onset, 2, "seizure", 1))
        assert (seizures(read(tmp_path)), errors(read(tmp_path))) == (
            {RUN: [(onset, onset + 2)]},
            [],
        )
        assert ictal.inspect(tmp_path / RUN)["files"][0]["events"][0]["onset"] == onset
    assert [p.path for p in read(tmp_path).problems] == ["task-y_events.tsv"]


def test_seizures_that_several_runs_inherit_are_noted(tmp_path):
    for run in (RUN, RUN.replace("run-1", "run-2")):
        write_edf(tmp_path / run)
    events(tmp_path, "task-x_events.tsv", (1, 2, "seizure", 1))
    assert ["inherits" in p.message for p in read(tmp_path).problems] == [True, True]


def test_channels_tsv_gives_only_the_units_that_the_file_lacks(tmp_path):
    signal = eeg_like(2, 1000)
    write_edf(tmp_path / RUN, signal * [[100], [1]], unit=["", "uV"])
    write(tmp_path / "task-x_channels.tsv", "name\ttype\tunits\nFp1\tEEG\tnV\nF7\tEEG\tV\n")
    found = [c["std_uv"] for c in ictal.inspect(tmp_path)["files"][0]["channels"]]
    assert found == pytest.approx(signal.std(axis=1) * [0.1, 1], rel=1e-3)


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ([(2, 0, "seizure onset", 1), (6, "n/a", "seizure offset", 2)], None),
        ([(2, 0, "sz", 1), (3, 1, "artf", 3), (6, 0, "sz_end", 2)], None),
        ([(2, 0, "n/a", "Sz start"), (6, 0, "n/a", "Sz end")], None),
        ([(2, 4, "seizure", 1), (7, 0, "n/a", 12)], "1 row with no type"),
        ([("n/a", "n/a", "artf", 1), (2, 4, "seizure", 1)], "1 row with no onset"),
        ([(2, 4, "seizure", 1), ("Total", 4, "", "")], "totals row"),
    ],
)
def test_the_ways_of_listing_one_seizure(tmp_path, rows, note):
    write_edf(tmp_path / RUN)
    events(tmp_path, OWN.format("events"), *rows)
    corpus = read(tmp_path)
    assert (seizures(corpus), errors(corpus)) == ({RUN: [(2, 6)]}, [])
    assert [note in p.message for p in corpus.problems] == [True] * bool(note)


@pytest.mark.parametrize(
    ("row", "message"),
    [((2, 0, "seizure onset", 1), "has no partner"), (("n/a", 4, "seizure", 1), "onset is blank")],
)
def test_a_seizure_that_cannot_be_placed_fails_its_run(tmp_path, row, message):
    write_edf(tmp_path / RUN)
    events(tmp_path, OWN.format("events"), row)
    assert message in errors(read(tmp_path))[0]


def test_an_intracranial_run_is_named_and_can_be_left_out(tmp_path):
    depth = RUN.replace("eeg", "ieeg")
    write_edf(tmp_path / depth)
    events(tmp_path, depth.replace("ieeg.edf", "events.tsv"), (1, 2, "seizure", 1))
    assert ictal.inspect(tmp_path)["recordings"] == 0
    write_edf(tmp_path / RUN)
    (error,) = errors(read(tmp_path))
    assert error.startswith(f"{depth}: it is intracranial")
    corpus = read(tmp_path, ignore_files="*_ieeg.*")
    assert (seizures(corpus), errors(corpus)) == ({RUN: []}, [])


def test_a_vendors_file_is_read_or_named(tmp_path):
    gdf(tmp_path / RUN.replace(".edf", ".gdf"), eeg_like(4, 2000))
    write(tmp_path / "sub-2/eeg/sub-2_task-x_eeg.trc", "filler")
    write(tmp_path / "sub-2/func/sub-2_task-x_events.tsv", "filler")
    corpus = read(tmp_path)
    assert (len(corpus.entries), ["Micromed" in error for error in errors(corpus)]) == (1, [True])
