from datetime import datetime, time, timedelta

import openpyxl
import pytest
from helpers import catalog_of, errors, read, seizures, write, write_edf

from ictal import IctalError
from ictal.dataset.limits import Validation
from ictal.dataset.validation import problems

PATH = "Zoë/night 1.edf"


def folder(root, table=None, start="10.00.00", **options):
    write_edf(root / PATH, seconds=2000, rates=1, start=f"02.01.20 {start}", **options)
    if table:
        write(root / "seizures.csv", table)
    return root


@pytest.mark.parametrize(
    "table",
    [
        "file,start,stop\nZoë/night 1.edf,61.5,1234\n",
        "file,start,stop\r\nZoë/night 1.edf,61.5,1234\r\n".encode("cp1252"),
        "file\tstart\tstop\nZoe\u0308/night 1.edf\t61.5\t1234".encode("utf-16"),
        "\ufeffsep=;\nFile;Onset;End\nZOË\\NIGHT 1.EDF;61,5;1234\n;;\n",
        'Seizures, ward 3\n\nFile name,Start time (s),Duration (s),Notes\n\nnight 1,61.5,"1,172.5","a, b"\n',
        "file,start,stop\nC:\\EEG\\Zoë\\night 1.edf,00:01:01.5,0:20:34\n",
        "file,start,stop\n./Zoë/night 1.edf,10:01:01.5,10:20:34\n",
        "file,start,duration\nnight 1.edf,10:01:01.5 AM,00:19:32.5\n",
        "file,start,stop,duration\nnight 1.edf,2020-01-02 10:01:01.5,2020-01-02T10:20:34,1172.5\n",
        "EEG file,Start time,End time,Seizure start,Seizure end\nnight 1,10:00:00,10:33:20,10:01:01.5,10:20:34\n",
        "no,file,t_start,t_end\n#1,night 1,02.01.2020 10:01:01.5,02.01.2020 10:20:34\n# checked, twice\n",
        "file,start,stop,notes\nZoë/night 1,61.5,1234,\n".encode() + "# café\n".encode("cp1252"),
        " patient , file , start , stop , type \n zoë , night 1.edf , 61.5 s, 1234 , \n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, table):
    corpus = read(folder(tmp_path, table))
    assert (seizures(corpus), errors(corpus)) == ({PATH: [(61.5, 1234)]}, [])
    assert corpus.entries[0].patient == "Zoë"


@pytest.mark.parametrize(
    "cells",
    [
        (61.5, 1234),
        (time(0, 1, 1, 500000), timedelta(seconds=1234)),
        (datetime(2020, 1, 2, 10, 1, 1, 500000), datetime(2020, 1, 2, 10, 20, 34)),
    ],
)
def test_workbooks_with_typed_cells_and_a_cover_sheet(tmp_path, cells):
    book = openpyxl.Workbook()
    book.active.append(["About this study"])
    sheet = book.create_sheet()
    for row in (
        ["Seizures"],
        [],
        [None, "File", "Start", "Stop"],
        [None, PATH, *cells, "a remark"],
    ):
        sheet.append(row)
    book.save(folder(tmp_path) / "seizures.xlsx")
    assert seizures(read(tmp_path)) == {PATH: [(61.5, 1234)]}


def test_times_that_could_be_elapsed_or_clock_need_the_setting(tmp_path):
    folder(tmp_path, "file,start,stop\nnight 1,00:10:00,00:11:00\n", start="23.55.00")
    message = (
        f"elapsed time or the wall clock, and the two differ. Set corpora.{tmp_path.name}.times"
    )
    assert message in catalog_of(tmp_path).problems["message"][0]
    assert seizures(read(tmp_path, times="elapsed")) == {PATH: [(600, 660)]}
    assert seizures(read(tmp_path, times="clock")) == {PATH: [(900, 960)]}


def test_one_mistyped_row_does_not_decide_for_a_row_that_fits_both(tmp_path):
    folder(
        tmp_path,
        "file,start,stop\nnight 1,00:10:00,00:11:00\nnight 1,00:30:00,00:31:00\n",
        start="23.55.00",
    )
    assert "elapsed time or the wall clock" in errors(read(tmp_path))[0]


def test_a_clock_time_in_a_recording_of_two_days_needs_its_date(tmp_path):
    write_edf(tmp_path / "p/a.edf", onsets=[0, 170_000], seconds=2, start="02.01.20 10.00.00")
    write(tmp_path / "seizures.csv", "file,start,stop\na,11:00:00,11:01:00\n")
    assert "more than once" in errors(read(tmp_path, times="clock"))[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("12:30,13:10,", "hh:mm or mm:ss"),
        ('"1,234","1,250",', "could be 1.250 or 1250"),
        ("soon,20,", "line 2: the start is 'soon'"),
        ("09:59:50,10:00:30,", "outside the recording, which starts at 10:00:00"),
        ("10,,", "the stop is blank"),
        (",,focal", "a type but no times"),
    ],
)
def test_a_bad_row_fails_its_recording_and_names_the_cause(tmp_path, row, message):
    (error,) = errors(read(folder(tmp_path, f"file,start,stop,type\nnight 1,{row}\n")))
    assert error.startswith(PATH)
    assert message in error


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,start,stop\na,1,2", "needs a header row with file"),
        ("file,start (ms),stop (ms)\na,1,2", "needs a header row"),
        ("file,start,stop\nnight 1,61,5,70,5", "5 cells under 3 headers"),
        ("file,start,stop\nnight 1,1,2", "could be Bo/night 1.edf, Zoë/night 1.edf"),
        ("file,start,stop,start 2,stop 2\na,1,2,3,4", "another seizure"),
        *[
            (f"file,patient,start,stop\na,{name},1,2".encode(page), "Save it as CSV UTF-8")
            for name, page in (("\u0418\u0432\u0430\u043d", "cp1251"), ("王芳", "gbk"))
        ],
        ("file,start,stop\n,1,2", "the file is blank"),
    ],
)
def test_a_table_that_cannot_be_followed_is_refused(tmp_path, table, message):
    write_edf(tmp_path / "Bo/night 1.edf")
    with pytest.raises(IctalError, match=message):
        read(folder(tmp_path, table))


def test_a_row_never_lands_on_another_patients_file(tmp_path):
    write_edf(tmp_path / "Bo/other.edf")
    corpus = read(
        folder(tmp_path, "file,patient,start,stop\nAl/night 1.edf,,1,2\nnight 1.edf,Bo,3,4\n")
    )
    assert seizures(corpus)[PATH] == []
    assert {"Al/night 1.edf", "Bo/night 1.edf"} < seizures(corpus).keys()


def test_an_unlisted_recording_goes_with_the_rest_of_its_folder(tmp_path):
    write_edf(tmp_path / "Zoë/calm.edf")
    corpus = read(folder(tmp_path, "file,patient,start,stop\nnight 1,007,1,2\n"))
    assert [entry.patient for entry in corpus.entries] == ["007", "007"]


def test_a_flat_folder_needs_every_patient_named(tmp_path):
    for name in "abc":
        write_edf(tmp_path / f"{name}.edf")
    write(tmp_path / "seizures.tsv", "file\tpatient\tstart\tstop\na\tP1\t1\t2\nb\tp1\t\t\n")
    corpus = read(tmp_path)
    assert [entry.patient for entry in corpus.entries][:2] == ["P1", "P1"]
    assert [error.split(":")[0] for error in errors(corpus)] == ["c.edf"]


def test_an_export_wrapped_in_a_folder(tmp_path):
    folder(tmp_path / "export", "file,start,stop\nnight 1,1,2\n")
    assert read(tmp_path).entries[0].patient == "Zoë"


def test_start_and_end_markers_are_paired_and_notes_go_no_further(tmp_path):
    notes = [
        (5, None, "Seizure onset"),
        (6, None, "Jane Doe calls"),
        (9, None, "End of seizure"),
        (20, None, "sz_start 2"),
        (31, None, "sz_end 2"),
        (40, 5, "Seizure 3"),
    ]
    corpus = read(folder(tmp_path, notes=notes))
    assert seizures(corpus) == {PATH: [(5, 9), (20, 31), (40, 45)]}
    assert "Jane" not in str(corpus)
    assert seizures(read(tmp_path, labels={"*": "bckg"})) == seizures(corpus)


def test_a_marker_with_no_partner_is_an_error(tmp_path):
    assert (
        "at 5 s has no partner"
        in errors(read(folder(tmp_path, notes=[(5, None, "Seizure start")])))[0]
    )


def test_a_note_that_may_be_a_seizure_is_asked_about_until_it_is_mapped(tmp_path):
    folder(tmp_path, notes=[(5, 10, "Jane Doe: Anfall links")])
    (asked,) = [
        p.message
        for p in problems(catalog_of(tmp_path), Validation(min_sfreq=1))
        if p.check == "label"
    ]
    assert "'*anfall*' is unknown" in asked
    mapped = read(tmp_path, labels={"*anfall*": "sz_foc"})
    assert seizures(mapped) == {PATH: [(5, 15)]}
    assert "Jane" not in str(mapped)


def test_the_table_outranks_other_labels_and_says_so(tmp_path):
    write(tmp_path / "Zoë/night 1.csv", "start,stop\n7,8\n")
    write(tmp_path / "labels.xlsx", "")
    corpus = read(folder(tmp_path, "file,start,stop\nnight 1,1,2\n", notes=[(5, 1, "seizure")]))
    assert seizures(corpus) == {PATH: [(1, 2)]}
    assert {p.path for p in corpus.problems} == {PATH, "Zoë/night 1.csv", "labels.xlsx"}


@pytest.mark.parametrize(
    ("text", "code", "label"),
    [
        ("no seizure activity", "unknown", "*no*seizure*"),
        ("psychogenic non-epileptic seizure", "unknown", "*psychogenic*non*seizure*"),
        ("Seizure?", "unknown", "*seizure*"),
        ("GTCS, 2 min", "unknown", "*gtcs*"),
        ("absence of alpha", "unknown", "*absence*"),
        ("post-ictal", None, None),
    ],
)
def test_no_free_text_becomes_a_seizure_or_hides_one(tmp_path, text, code, label):
    events = read(folder(tmp_path, notes=[(5, 10, text)])).entries[0].events
    assert [event[2:] for event in events] == ([(code, label)] if code else [])


@pytest.mark.parametrize(
    "notes",
    [
        [(10, 1, "Seizure onset"), (70, 1, "Seizure end")],
        [(10, 5, "Seizure"), (70, None, "Seizure end")],
        [(10, None, "SeizureStart"), (70, None, "SeizureEnd")],
        [(10, None, "sz on"), (70, None, "sz off")],
        [
            (10, None, "Seizure EEG onset"),
            (15, None, "Seizure clinical onset"),
            (70, None, "Seizure end"),
        ],
        [(10, 60, "Seizure onset"), (80, None, "post-ictal start"), (90, None, "post-ictal end")],
    ],
)
def test_the_ways_of_marking_one_seizure(tmp_path, notes):
    corpus = read(folder(tmp_path, notes=notes))
    assert (seizures(corpus), errors(corpus)) == ({PATH: [(10, 70)]}, [])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("onset,duration,stage\n0,30,N2", "may not be a seizure"),
        ("file,start,stop\nother.edf,1,9", "names another"),
        ("start;stop\n1.200;1.260", "could be"),
    ],
)
def test_a_doubtful_table_beside_a_recording_is_not_taken_as_its_seizures(tmp_path, table, message):
    write(tmp_path / "Zoë/night 1.csv", table)
    assert message in errors(read(folder(tmp_path)))[0]


def test_mnes_own_annotation_table(tmp_path):
    write(
        tmp_path / "Zoë/night 1.csv", "onset,duration,description\n10,5,seizure\n30,50,BAD_muscle\n"
    )
    assert [event.type for event in read(folder(tmp_path)).entries[0].events] == ["sz", "unknown"]


def test_workbook_cells_that_hide_their_meaning(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["file", "start", "stop"],
        [PATH, "=60*2", "=60*3"],
        [PATH, time(0, 10), time(0, 12)],
    ):
        book.active.append(row)
    book.active["B3"].number_format = book.active["C3"].number_format = "h:mm"
    book.save(folder(tmp_path) / "seizures.xlsx")
    formula, minutes = errors(read(tmp_path))
    assert "=60*3" in formula
    assert "hh:mm or mm:ss" in minutes


def test_leading_zeros_make_no_second_patient_and_no_format_is_passed_over(tmp_path):
    for name in ("001/a.edf", "001/b.edf", "derivatives/a2.edf"):
        write_edf(tmp_path / name)
    write(tmp_path / "002/c.edf.gz", "packed")
    write(
        tmp_path / "seizures.txt",
        "file\tpat_id\tstart\tstop\na\t1\t1\t3\nb\t001\t1\t3\n".encode("utf-16"),
    )
    assert [entry.patient for entry in read(tmp_path).entries] == ["001", "001", "002"]
    assert list(catalog_of(tmp_path).problems["check"]) == ["unreadable"]


def test_the_clock_crosses_midnight_though_the_date_is_withheld(tmp_path):
    write_edf(tmp_path / "p/a.edf", seconds=100, start="00.00.00 23.59.00")
    write(tmp_path / "seizures.csv", "file,start,stop\na,23:59:50,24:00:30\n")
    assert seizures(read(tmp_path)) == {"p/a.edf": [(50, 90)]}


def test_a_seizure_in_a_gap_is_noted(tmp_path):
    write_edf(tmp_path / "p/a.edf", onsets=[0, 100], seconds=2, notes=[(30, 20, "seizure")])
    assert list(catalog_of(tmp_path).problems["check"]) == ["event in gap"]
