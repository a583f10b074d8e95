from datetime import datetime, time, timedelta

import openpyxl
import pytest
from helpers import catalog_of, errors, read, seizures, write, write_edf

from ictal import IctalError
from ictal.dataset.rules import Validation, problems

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
