"""One contract for every reader: each layout below holds the same two patients."""

import openpyxl
import pytest
from helpers import catalog_of, errors, read, seizures, write, write_edf, write_events

import ictal
from ictal import IctalError
from ictal.corpora.layouts import LAYOUTS
from ictal.dataset.validation import Validation, problems

TRUTH = [(1, 1, [(10, 20), (40, 45)]), (1, 2, [(5, 8)]), (2, 1, [(30, 50)]), (2, 2, [])]
CSV_HEADER = "# version = csv_v1.0.0\n# duration = 60.00 secs\n#\nchannel,start_time,stop_time,label,confidence\n"


def edf(path, **options):
    return write_edf(path, seconds=60, **options)


def append(path, text):
    write(path, (path.read_text() if path.exists() else "") + text)


def szcore(root, patient, run, spans):
    stem = root / f"sub-{patient}/ses-01/eeg/sub-{patient}_ses-01_task-x_run-{run}"
    write_events(stem.with_name(f"{stem.name}_events.tsv"), spans, 60)
    return edf(stem.with_name(f"{stem.name}_eeg.edf"))


def mne_bids(root, patient, run, spans):
    path = edf(root / f"sub-{patient}/eeg/sub-{patient}_task-x_run-{run}_eeg.edf")
    if spans:
        rows = "".join(f"{a}.0\t{b - a}.0\tseizure\t1\t{a * 100}\n" for a, b in spans)
        write(
            path.with_name(path.name.replace("eeg.edf", "events.tsv")),
            f"\ufeffonset\tduration\ttrial_type\tvalue\tsample\n{rows}",
        )
    return path


def seizeit2(root, patient, run, spans):
    path = szcore(root, patient, run, spans)
    edf(path.parents[1] / "ecg" / path.name.replace("_eeg", "_ecg"), labels=["ECG SD"])
    edf(path.parents[1] / "mov" / path.name.replace("_eeg", "_mov"), labels=["ACC X"], rates=25)
    append(path.with_name(path.name.replace("eeg.edf", "events.tsv")), "55\t2\timpd\tn/a\t60\n")
    return path


def tusz_v1(root, patient, run, spans):
    path = edf(
        root
        / f"edf/train/0{run}_tcp_ar/000/0000000{patient}/s001_2003_01_01/0000000{patient}_s001_t00{run}.edf"
    )
    edges = [0, *(edge for span in spans for edge in span), 60]
    for suffix, code in ((".tse", "fnsz"), (".tse_bi", "seiz")):
        rows = [
            f"{edges[i]:.4f} {edges[i + 1]:.4f} {code if i % 2 else 'bckg'} 1.0000\n"
            for i in range(len(edges) - 1)
        ]
        write(path.with_suffix(suffix), "version = tse_v1.0.0\n\n" + "".join(rows))
    write(
        path.with_name(f"0000000{patient}_s001.txt"), b"\0 a clinical report that must not be read"
    )
    return path


def tusz_v2(root, patient, run, spans, part="train"):
    name = "abc"[patient] * 8
    path = edf(root / f"edf/{part}/{name}/s001_2013/01_tcp_ar/{name}_s001_t00{run}.edf")
    write(
        path.with_suffix(".csv_bi"),
        CSV_HEADER
        + ("".join(f"TERM,{a},{b},seiz,1.0\n" for a, b in spans) or "TERM,0,9,bckg,1.0\n"),
    )
    write(
        path.with_suffix(".csv"),
        CSV_HEADER
        + "".join(
            f"FP1-F7,{a},{b - 1},fnsz,1\nF7-T3,{a + 1},{b},fnsz,1\nT3-T5,{a},{a + 1},gnsz,1\n"
            for a, b in spans
        ),
    )
    return path


def tusz_channels(root, patient, run, spans):
    path = tusz_v2(root, patient, run, spans)
    path.with_suffix(".csv_bi").unlink()
    return path


def chbmit(root, patient, run, spans):
    case, number = f"chb{patient:02d}", " 1" * (len(spans) > 1)
    rows = "".join(
        f"Seizure{number} Start Time: {a} seconds\nSeizure{number} End Time:  {b} seconds\n"
        for a, b in spans
    )
    append(
        root / case / f"{case}-summary.txt",
        f"\nFile Name: {case}_0{run}+.edf\nFile Start Time: 26:10:00\nNumber of Seizures in File: {len(spans)}\n{rows}",
    )
    return edf(root / case / f"{case}_0{run}+.edf")


def siena(root, patient, run, spans):
    def clock(second):
        return f"23.59.{45 + second}" if second < 15 else f"00.00.{second - 15:02d}"

    for a, b in spans:
        append(
            root / f"PN0{patient}/Seizures-list-PN0{patient}.txt",
            f"\nSeizure n 1 (in sleep):\nFile name: PN0{patient}-{run}.edf \nRegistration start time: 23.59.45\nSeizure start time: {clock(a)}\nSeizure end time:{clock(b)}\n",
        )
    return (
        edf(root / f"PN0{patient}/PN0{patient}-{run}.edf", start="01.01.16 23.59.45")
        if spans
        else None
    )


def seizeit1(root, patient, run, spans):
    path = edf(root / f"P_ID0{patient}/P_ID0{patient}_r{run}.edf")
    write(
        path.with_name(f"{path.stem}_a1.tsv"),
        "# a comment\n" * 9 + "\n\n" + "".join(f"{a}\t{b}\tFIA\tleft temporal\n" for a, b in spans),
    )
    return path


def table(root, patient, run, spans):
    if not (root / "seizures.csv").exists():
        write(root / "seizures.csv", "file,start,stop\n")
    append(root / "seizures.csv", "".join(f"p{patient}/{run}.edf,{a},{b}\n" for a, b in spans))
    return edf(root / f"p{patient}/{run}.edf")


def workbook(root, patient, run, spans):
    path = edf(root / f"p{patient}/{run}.edf")
    book = (
        openpyxl.load_workbook(root / "Seizures.xlsx")
        if (root / "Seizures.xlsx").exists()
        else openpyxl.Workbook()
    )
    for row in [
        ["File", "Patient", "Onset", "Duration"],
        *([run, f"P{patient}", a, b - a] for a, b in spans),
    ]:
        book.active.append(row)
    book.save(root / "Seizures.xlsx")
    return path


def beside(root, patient, run, spans):
    write(
        root / f"p{patient}/{run}_seizures.csv",
        "start,end\n" + "".join(f"{a},{b}\n" for a, b in spans),
    )
    return edf(root / f"p{patient}/{run}.edf")


def inside(root, patient, run, spans):
    return edf(
        root / f"p{patient}/{run}.edf",
        notes=[(1, None, "Eyes closed"), *((a, b - a, "Seizure") for a, b in spans)],
    )


BUILDERS = {
    **dict.fromkeys((szcore, mne_bids, seizeit2), "bids"),
    **dict.fromkeys((tusz_v1, tusz_v2, tusz_channels), "tusz"),
    **{chbmit: "chbmit", siena: "siena", seizeit1: "seizeit1"},
    **dict.fromkeys((table, workbook, beside, inside), "plain"),
}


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
