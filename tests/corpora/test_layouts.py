"""One contract for every reader: each layout below holds the same two patients."""

import pytest
from helpers import catalog_of, errors, read, seizures, write, write_edf
from layout_builders import (
    BUILDERS,
    CSV_HEADER,
    TRUTH,
    chbmit,
    edf,
    inside,
    mne_bids,
    seizeit1,
    seizeit2,
    siena,
    szcore,
    tusz_channels,
    tusz_v1,
    tusz_v2,
)

import ictal
from ictal import IctalError
from ictal.corpora.layouts import LAYOUTS
from ictal.dataset.classes import TUSZ_CLASSES, classed, targeting
from ictal.dataset.limits import Validation
from ictal.dataset.validation import problems


@pytest.fixture(params=BUILDERS, ids=lambda builder: builder.__name__)
def built(request, tmp_path):
    root = tmp_path / "my corpus é"
    made = {request.param(root, *one): one for one in TRUTH}
    write(root / ".DS_Store", b"\0")
    made.pop(None, None)
    write(next(iter(made)).with_name("._fork.edf"), b"\0")
    return (
        root,
        {path.relative_to(root).as_posix(): one for path, one in made.items()},
        request.param,
    )


def test_every_reader_is_under_contract():
    assert set(BUILDERS.values()) == set(LAYOUTS)


def test_the_layout_patients_and_seizures_are_found(built):
    root, truth, builder = built
    corpus = read(root)
    assert (corpus.layout, corpus.simulated, errors(corpus)) == (BUILDERS[builder], False, [])
    assert seizures(corpus) == {path: spans for path, (_, _, spans) in truth.items()}
    people = {(entry.patient, truth[entry.path][0]) for entry in corpus.entries}
    assert len(people) == len(dict(people)) == 2


def test_it_passes_validation_and_is_left_untouched(built):
    root, truth, _ = built
    before = {path: path.stat().st_mtime_ns for path in root.rglob("*")}
    catalog = catalog_of(root)
    assert [p for p in problems(catalog, Validation()) if p.severity == "error"] == []
    assert [record.open(root.parent).duration_s for record in catalog.records()] == [60] * len(
        truth
    )
    assert {path: path.stat().st_mtime_ns for path in root.rglob("*")} == before


def test_one_recording_is_inspected_with_its_labels(built):
    root, truth, _ = built
    found = ictal.inspect(root / next(iter(truth)))
    assert (found["recordings"], found["seizures"], found["seizure_s"]) == (1, 2, 15)


def test_labels_without_a_file_are_an_error(built):
    root, truth, builder = built
    (root / next(iter(truth))).unlink()
    found = [p for p in problems(catalog_of(root), Validation()) if p.severity == "error"]
    # Labels inside a file go with it, and a run's ECG is a recording by itself.
    assert [p.check for p in found] == ([] if builder in (inside, seizeit2) else ["missing file"])


@pytest.mark.parametrize(
    ("builder", "pattern"),
    [
        (szcore, "*1_events.tsv"),
        (tusz_v2, "*.csv*"),
        (seizeit1, "*.tsv"),
        (chbmit, "*.txt"),
        (siena, "*.txt"),
    ],
)
def test_a_recording_whose_labels_are_lost_is_not_taken_as_seizure_free(tmp_path, builder, pattern):
    first, *_ = [builder(tmp_path, *one) for one in TRUTH]
    for labels in first.parent.glob(pattern):
        labels.unlink()
    assert any(first.name in error for error in errors(read(tmp_path)))


def test_types_are_mapped_and_the_original_label_is_kept(tmp_path):
    for builder, expected in (
        (tusz_v1, ("sz_foc", "fnsz")),
        (tusz_v2, ("sz_foc", "fnsz")),
        (tusz_channels, ("sz_foc", "fnsz")),
        (seizeit1, ("sz_foc_ia", "FIA")),
    ):
        builder(root := tmp_path / builder.__name__, *TRUTH[0])
        assert read(root).entries[0].events[0][2:] == expected


def test_seizeit2_runs_have_eeg_and_ecg_and_ignore_impedance_checks(tmp_path):
    seizeit2(tmp_path, *TRUTH[1])
    (record,) = catalog_of(tmp_path).records()
    assert [channel.kind for channel in record.channels] == ["eeg", "eeg", "ecg"]
    assert record.labels()[[4, 5, 55, 57]].tolist() == [0, 1, -1, 0]


@pytest.mark.parametrize(
    ("folders", "parts"),
    [
        (["train", "dev", "eval"], ["train", "dev", "test"]),
        (["train", "dev_test"], ["train", "test"]),
        (["eval"], ["dev"]),
    ],
)
def test_tuszs_last_part_is_the_test_part(tmp_path, folders, parts):
    for patient, folder in enumerate(folders):
        tusz_v2(tmp_path, patient, 1, [], folder)
    assert [e.part for e in sorted(read(tmp_path).entries, key=lambda e: e.patient)] == parts


def test_a_tusz_patient_in_two_parts_is_reported_and_kept_on_one_side(tmp_path):
    for patient, run, folder in ((0, 1, "train"), (1, 1, "train"), (1, 2, "eval"), (1, 2, "dev")):
        tusz_v2(tmp_path, patient, run, [(1, 9)], folder)
    corpus = read(tmp_path)
    assert sorted((e.patient[0], e.part) for e in corpus.entries) == [
        ("a", "train"),
        ("b", "test"),
        ("b", "test"),
    ]
    assert {p.check for p in corpus.problems} == {"two parts", "duplicate"}


def test_a_bids_run_with_no_events_file_keeps_the_seizures_that_it_marks(tmp_path):
    edf(tmp_path / "sub-1/eeg/sub-1_eeg.edf", notes=[(5, 10, "Seizure")])
    assert list(seizures(read(tmp_path)).values()) == [[(5, 15)]]


def test_chb21_is_chb01_in_any_layout(tmp_path):
    for number in (1, 21):
        chbmit(tmp_path / "a", number, 1, [(1, 2)])
        mne_bids(tmp_path / "b", f"chb{number:02d}", 1, [(1, 2)])
    for corpus in (read(tmp_path / "a"), read(tmp_path / "b")):
        assert {entry.patient for entry in corpus.entries} == {"chb01"}
        assert [p.check for p in corpus.problems] == ["erratum"]


def test_only_chb24s_unlisted_files_are_seizure_free(tmp_path):
    for number in (23, 24):
        chbmit(tmp_path, number, 1, [(1, 2)])
        edf(tmp_path / f"chb{number}/chb{number}_02.edf")
    assert [error.split(":")[0] for error in errors(read(tmp_path))] == ["chb23/chb23_02.edf"]


def test_sienas_errata_and_typing(tmp_path):
    lists = {
        "PN01": "File name: PN01.edf\nRegistration start time: 19.00.44\nSeizure n 1\nStart time: 21:51:02\nEnd time: 21.51.56\nSeizure n 2\nStart time: 07.53.17\nEnd time: 07.54.31",
        "PN06": "File name: PNO6-1.edf\nSeizure start time: 05.54.25 (CLINICAL ONSET); 05.54.31 (ELECTRIC ONSET)\nSeizure end time: 05:55.29 opure 05.55.01",
        "PN14": "File name: PN14-3.edf\nRegistration start time: 16.17.45\nSeizure start time: 2 1.10.05\nSeizure end time: 21.10.46",
    }
    for patient, name, start in (
        ("PN01", "1", "19.00.44"),
        ("PN06", "1", "04.21.22"),
        ("PN14", "3", "19.17.45"),
    ):
        write(tmp_path / patient / f"Seizures-list-{patient}.txt", lists[patient])
        write_edf(tmp_path / patient / f"{patient}-{name}.edf", start=f"01.01.16 {start}")
    corpus = read(tmp_path)
    assert list(seizures(corpus).values()) == [
        [(10218, 10272), (46353, 46427)],
        [(5583, 5647)],
        [(6740, 6781)],
    ]
    assert errors(corpus) == []
    assert all(
        typed in str(corpus.problems) for typed in ("PN01.edf", "PNO6-1.edf", "16.17.45", "opure")
    )


def test_a_seizeit1_seizure_with_no_stop_is_reported(tmp_path):
    seizeit1(tmp_path, 1, 1, [(10, None)])
    corpus = read(tmp_path)
    assert list(seizures(corpus).values()) == [[(10, 40)]]
    assert [p.check for p in corpus.problems] == ["erratum"]


def test_a_folder_of_two_layouts_or_none_is_refused(tmp_path):
    with pytest.raises(IctalError, match="holds no recordings"):
        read(tmp_path)
    chbmit(tmp_path, *TRUTH[0])
    siena(tmp_path, *TRUTH[0])
    with pytest.raises(IctalError, match="chbmit and siena"):
        read(tmp_path)
    assert read(tmp_path, layout="plain").layout == "plain"


def test_a_tusz_seizure_that_changes_its_type_keeps_its_spans(tmp_path):
    path = tusz_v2(tmp_path, 1, 1, [(5, 50)])
    rows = "FP1-F7,6,35,fnsz,1\nF7-T3,5,36,fnsz,1\nFP1-F7,35,50,tcsz,1\nT3-T5,35,49,tcsz,1\n"
    write(path.with_suffix(".csv"), CSV_HEADER + rows)
    (record,) = catalog_of(tmp_path).records()
    assert [event[:3] for event in record.seizures] == [(5, 45, "sz_foc")]
    (tonic_clonic,) = targeting([record], ["tonic-clonic"])
    assert [event[:2] for event in tonic_clonic.seizures] == [(35, 15)]
    assert targeting([record], ["sz"])[0].events == record.events
    assert [seizure.span for seizure in classed([record], TUSZ_CLASSES)] == [(5, 35), (35, 50)]
    assert len(ictal.inspect(tmp_path)["files"][0]["events"][0]["spans"]) == 2
