"""Seizures among a recording's own annotations: wordings, pairs, second files and parts."""

from datetime import date

import edfio
import pytest
from helpers import call_ictal, errors, read, seizures, write, write_edf
from hypothesis import given
from hypothesis import strategies as st

import ictal
from ictal.corpora.markers import read_markers
from ictal.corpora.vocabulary import event_type
from ictal.signals.recording import Annotation


def marked(*notes, **labels):
    """The seizures' spans, and the times of the markers that have no partner."""
    found = read_markers([Annotation(*note) for note in notes], labels)
    own = [one for one in found.labels if event_type(one.text, labels).startswith("sz")]
    return [(one.onset_s, one.stop_s) for one in own], [one.label.onset_s for one in found.unpaired]


def points(*pairs):
    return [(time, None, text) for time, text in pairs]


@pytest.mark.parametrize(
    ("text", "code"),
    [
        *[
            (text, "sz")
            for text in [
                "SZs", "sz#3", "Siezure", "seizrue", "Status epilepticus", "NCSE", "Fit",
                "Subclinical seizure", "Event/Seizure", "non-convulsive seizure", "Seizure no 2",
                "Anfall links", "Krampfanfall", "Crise épileptique", "Crisi", "Convulsão", "Napad",
                "Záchvat", "Kramp", "Nöbet", "Aanval", "Приступ", "癫痫发作", "てんかん発作", "발작", "نوبة",
            ]
        ],
        ("Grand mal", "sz_gen_m_tonicClonic"),
        ("CPS", "sz_foc_ia"),
        ("FIAS right frontal", "sz_foc_ia"),
        ("Absences", "sz_gen_nm"),
        ("absence (typical)", "sz_gen_nm"),
    ],
)  # fmt: skip
def test_a_plain_wording_is_a_seizure(text, code):
    (label,) = read_markers([Annotation(10, 10, text)], {}).labels
    assert (label[:2], event_type(label.text, {})) == ((10, 10), code)


@pytest.mark.parametrize(
    "text",
    [
        "no seizure", "No sz seen", "kein Anfall", "pas de crise", "нет приступа", "无发作", "发作间期",
        "Seizure?", "seizure button", "non-epileptic seizure", "3 cps", "cap does not fit", "leisure",
        "left temporal", "Electrographic event", "EEG start", "Status", "pre-ictal start",
    ],
)  # fmt: skip
def test_a_denial_or_another_meaning_is_no_seizure(text):
    assert marked((10, 10, text)) == ([], [])


@pytest.mark.parametrize(
    ("text", "page"),
    [("癫痫发作", "gbk"), ("発作", "shift_jis"), ("發作", "big5"), ("Приступ", "cp1251"),
     ("발작", "euc_kr"), ("Záchvat", "cp1250"), ("Nöbet", "cp1254")],
)  # fmt: skip
def test_a_marker_in_a_legacy_encoding(tmp_path, text, page):
    write_edf(tmp_path / "p/a.edf", notes=[(2, 5, text.encode(page))])
    assert seizures(read(tmp_path)) == {"p/a.edf": [(2, 7)]}


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("EEG onset", "EEG end"), ("Electrographic onset", "Electrographic offset"),
        ("Clinical onset", "Clinical end"), ("UEO", "END"), ("SZON", "SZOFF"),
        ("Seizure onset", "End"), ("Seizure onset", "Seizure ended"), ("Sz began", "sz over"),
        ("Anfallsbeginn", "Anfallsende"), ("Début de crise", "Fin de crise"), ("发作开始", "发作结束"),
        ("Начало приступа", "Конец"), ("Seizure", "Offset"),
    ],
)  # fmt: skip
def test_a_start_and_an_end_are_one_seizure(start, end):
    assert marked(*points((10, start), (20, end))) == ([(10, 20)], [])


@pytest.mark.parametrize(
    ("notes", "spans", "lone"),
    [
        (points((5, "Sz 1 start"), (50, "Sz 2 start"), (60, "Sz 2 end")), [(50, 60)], [5]),
        (points((5, "Sz start"), (50, "Sz start"), (60, "Sz end")), [(50, 60)], [5]),
        (points((5, "Sz 1 start"), (60, "Sz 2 end")), [], [5, 60]),
        ([*points((5, "Sz on"), (55, "Sz on"), (65, "Sz off")), (40, 10, "Sz")], [(40, 50), (55, 65)], [5]),
        ([*points((5, "Sz on"), (50, "Sz off")), (40, 10, "Sz")], [(40, 50)], [5]),
        ([(10, 10, "Seizure"), (290, None, "Seizure end")], [(10, 20)], [290]),
        ([(10, 10, "Seizure"), (45, None, "Seizure end")], [(10, 20)], [45]),
        ([(10, 10, "Seizure"), *points((10, "Seizure onset"), (20, "Seizure end"))], [(10, 20)], []),
        (points((10, "Sz EEG onset"), (12, "Sz clinical onset"), (18, "Sz clinical end"), (20, "Sz EEG end")), [(10, 20)], []),
        (points((10, "EEG onset"), (12, "Clinical onset"), (18, "EEG end"), (20, "Clinical end")), [(10, 20)], []),
        (points((10, "Sz start"), (20, "Sz end"), (40, "Sz end")), [(10, 20)], [40]),
        (points((10, "Sz start"), (20, "Sz start"), (20, "Sz end"), (30, "Sz end")), [(10, 20), (20, 30)], []),
        ([*points((10, "Sz start"), (50, "Sz end")), (20, 10, "tonic"), (30, 15, "clonic")], [(10, 50)], []),
        (points((10, "Seizure onset"), (20, "HV start"), (90, "End")), [], [10]),
        (points((10, "Seizure onset"), (3000, "Stop")), [], [10]),
        (points((10, "EEG onset"), (20, "EEG offset"), (70, "End")), [(10, 20)], []),
        (points((10, "Sz start"), (20, "Video"), (30, "Off")), [], [10]),
        (points((10, "Sz start"), (30, "Stop"), (80, "Sz end")), [(10, 80)], []),
        (points((10, "Sz start"), (15, "Tonic start"), (25, "Tonic end"), (25, "Clonic start"), (40, "Clonic end"), (45, "Sz end")), [(10, 45)], []),
        ([*points((10, "Sz start"), (60, "End")), (12, 4, "Tonic")], [(10, 60)], []),
        (points((10, "Sz onset"), (80, "Clinical onset"), (100, "Sz end")), [(10, 100)], []),
        ([(10, 10, "Sz start"), (40, 10, "Sz end")], [(10, 40)], []),
        (points((10, "Sz start 20:59:55"), (20, "Sz end 21:00:05")), [(10, 20)], []),
    ],
)  # fmt: skip
def test_pairs_are_made_only_where_they_are_sure(notes, spans, lone):
    assert marked(*notes) == (spans, lone)


@given(
    st.lists(st.tuples(st.integers(1, 200), st.integers(6, 200), st.booleans()), max_size=6),
    st.data(),
)
def test_a_lost_marker_is_named_and_changes_no_other_seizure(plan, data):
    notes, truth, time = [], [], 0
    for pause, length, as_span in plan:
        start, time = time + pause + 5, time + pause + 5 + length
        truth.append((start, time))
        notes += (
            [(start, length, "Sz")] if as_span else points((start, "Sz start"), (time, "Sz end"))
        )
    assert marked(*data.draw(st.permutations(notes))) == (truth, [])
    if edges := [note for note in notes if note[1] is None]:
        lost = data.draw(st.sampled_from(edges))
        (broken,) = [span for span in truth if lost[0] in span]
        rest = [span for span in truth if span != broken]
        assert marked(*(n for n in notes if n != lost)) == (rest, [sum(broken) - lost[0]])


@pytest.mark.parametrize(
    ("texts", "labels"),
    [
        (("Event start", "Event end"), {"Event": "sz"}),
        (("Onset", "Offset"), {"Onset": "sz", "Offset": "sz"}),
        (("A", "B"), {"a": "onset", "B": "offset"}),
        (("Jane: ep. begins", "Jane: ep. ends"), {"*ep.*": "sz"}),
    ],
)
def test_unused_annotations_are_named_by_file_until_they_are_mapped(tmp_path, texts, labels):
    write_edf(
        tmp_path / "p/a.edf",
        notes=[(1, None, "Eyes closed"), *points((2, texts[0]), (7, texts[1]))],
    )
    (note,) = [p for p in read(tmp_path).problems if p.path]
    assert (note.path, note.message[:26]) == ("p/a.edf", "2 annotations went unused.")
    corpus = read(tmp_path, labels=labels)
    assert (seizures(corpus), corpus.problems) == ({"p/a.edf": [(2, 7)]}, [])
    assert "Jane" not in str(corpus)


def test_the_users_own_patterns_outrank_the_built_in_wordings():
    assert marked((5, 9, "Fit"), (20, 9, "Napad"), **{"fi*": "bckg", "*": "bckg"}) == (
        [(20, 29)],
        [],
    )


def test_free_text_is_shown_only_when_it_is_asked_for(tmp_path):
    write_edf(tmp_path / "p/a.edf", notes=[(2, 3, "Jane Doe stares\x1b[2J"), (6, 2, "Seizure")])
    for flags in ((), ("--json",)):
        assert "Jane" not in call_ictal(tmp_path, "inspect", ".", *flags).stdout
    listed = call_ictal(tmp_path, "inspect", ".", "--annotations").stdout.splitlines()
    assert listed[1].split("  ")[-2:] == ["Jane Doe stares?[2J", "p/a.edf at 2 s"]


def test_a_marker_has_its_own_time_where_no_zero_byte_ends_the_records(tmp_path):
    path = write_edf(tmp_path / "p/a.edf", notes=points((2.75, "Sz start"), (8.25, "Sz end")))
    sound = b"+0\x14\x14\0+2.75\x14Sz start\x14\0+8.25\x14Sz end\x14\0"
    assert sound in path.read_bytes()
    write(
        path, path.read_bytes().replace(sound, sound.replace(b"\0", b"").ljust(len(sound), b"\0"))
    )
    assert seizures(read(tmp_path)) == {"p/a.edf": [(2.75, 8.25)]}


@pytest.mark.parametrize("name", ["night_annotations", "NIGHT-events", "nacht Hypnogram"])
def test_a_second_edf_of_annotations_belongs_to_the_first(tmp_path, name):
    first = write_edf(tmp_path / "p/night.edf", start="01.01.85 00.00.00")
    write_edf(tmp_path / "p/night2.edf", start="01.01.85 09.00.00")
    edfio.Edf([], annotations=[edfio.EdfAnnotation(2, 5, "Seizure")]).write(first.with_stem(name))
    corpus = read(tmp_path)
    assert (seizures(corpus), corpus.problems) == (
        {"p/night.edf": [(2, 7)], "p/night2.edf": []},
        [],
    )
    if name.startswith("night"):
        assert ictal.inspect(first)["seizures"] == 1


def parts(root, *notes, starts=("23.59.40", "00.00.10", "00.00.40")):
    for name, own, start in zip("abc", notes, starts, strict=False):
        write_edf(root / f"p/{name}.edf", seconds=30, notes=own, start=f"01.01.85 {start}")
    return read(root)


def test_a_seizure_may_start_in_one_part_and_end_in_a_later_one(tmp_path):
    corpus = parts(tmp_path, points((20, "Sz start")), [], [(4, None, "Sz end"), (20, 5, "Sz")])
    assert list(seizures(corpus).values()) == [[(20, 30)], [(0, 30)], [(0, 4), (20, 25)]]
    assert [(p.check, p.severity) for p in corpus.problems] == [("seizure in parts", "note")]
    assert ictal.inspect(tmp_path / "p/c.edf")["seizure_s"] == 9


def test_a_duration_may_reach_into_the_next_part(tmp_path):
    assert list(seizures(parts(tmp_path, [(25, 15, "Sz")], [])).values()) == [[(25, 30)], [(0, 10)]]
    write(tmp_path / "seizures.csv", "file,start,stop\na,22,36\n")
    assert list(seizures(read(tmp_path)).values()) == [[(22, 30)], [(0, 6)]]


def test_markers_are_not_paired_across_a_pause(tmp_path):
    notes = points((20, "Sz start")), points((4, "Sz end"))
    corpus = parts(tmp_path, *notes, starts=("10.00.00", "11.00.00"))
    assert [error[:7] for error in errors(corpus)] == ["p/a.edf", "p/b.edf"]


@pytest.mark.parametrize(
    ("start", "ends", "stop_s"),
    [
        ("Sz onset", ["End"], 4),
        ("EEG onset", ["Clinical end", "EEG end"], 5),
        ("Sz 1 on", ["Sz 2 off"], None),
    ],
)
def test_parts_are_paired_as_one_file_would_be(tmp_path, start, ends, stop_s):
    corpus = parts(tmp_path, points((20, start)), points(*enumerate(ends, 4)))
    assert seizures(corpus)["p/b.edf"] == [(0, stop_s)] * bool(stop_s)
    assert len(corpus.problems) == (1 if stop_s else 3)


def test_a_sentence_that_begins_as_a_code_does_is_not_kept(tmp_path):
    write_edf(tmp_path / "p/a.edf", notes=[(1, 5, "sz foc Jane called")])
    assert [event[2:] for event in read(tmp_path).entries[0].events] == [("unknown", "*sz*")]


def test_a_second_edf_goes_by_its_start_before_its_name(tmp_path):
    for name, day in (("night", "01"), ("night2", "02")):
        write_edf(tmp_path / f"p/{name}.edf", start=f"{day}.01.20 00.00.00")
    second = edfio.Edf([], annotations=[edfio.EdfAnnotation(2, 5, "Seizure")])
    for day, stray in ((2, []), (9, ["p/night_notes2.edf"])):
        second.startdate = date(2020, 1, day)
        second.write(tmp_path / "p/night_notes2.edf")
        found = seizures(read(tmp_path))
        assert (found["p/night.edf"], found["p/night2.edf"]) == ([], [] if stray else [(2, 7)])
        assert list(found)[2:] == stray


def test_a_table_with_no_seizure_does_not_hide_a_span_that_is_not_understood(tmp_path):
    write_edf(tmp_path / "p/a.edf", notes=[(1, 5, "Spell")])
    write(tmp_path / "p/a_seizures.csv", "start,stop\n")
    assert "unused annotations" in [problem.check for problem in read(tmp_path).problems]
    write(tmp_path / "p/a_seizures.csv", "start,stop,type\n1,6,Grand mal\n")
    corpus = read(tmp_path)
    assert (corpus.entries[0].events[0].type, corpus.problems) == ("sz_gen_m_tonicClonic", [])
