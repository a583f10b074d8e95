"""Every file, marker and channel is used, passed over for a reason, or named in a problem."""

import json
import os
import tempfile
from pathlib import Path

import pytest
from helpers import errors, read, run, seizures, write, write_edf, write_events
from hypothesis import given, settings
from hypothesis import strategies as st
from layout_builders import BUILDERS, TRUTH, inside

import ictal
from ictal import IctalError
from ictal.cli import show

WORDS = st.text("qxzjk", min_size=4, max_size=7)
ENDINGS = [
    ".e",
    ".erd",
    ".zip",
    ".edf.gz",
    ".txt",
    ".xml",
    ".json",
    ".evt",
    ".eeg",
    ".raw",
    ".q7",
    "",
]


@settings(max_examples=40)
@given(
    st.sampled_from(list(BUILDERS)),
    st.lists(
        st.tuples(st.integers(0, 9), WORDS, st.sampled_from(ENDINGS), st.booleans()), max_size=5
    ),
    st.lists(WORDS, max_size=4),
    st.lists(WORDS, max_size=4, unique=True),
)
def test_whatever_is_scattered_through_a_corpus_is_accounted_for(builder, files, texts, labels):
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        made = list(filter(None, [builder(root, *one) for one in TRUTH]))
        before = ictal.inspect(root)
        assert "named in a problem" not in before["account"]["files"]
        notes = [(at + 1, None, f"Jane {text}") for at, text in enumerate(texts)]
        start = "01.01.16 23.59.45"
        write_edf(made[-1], seconds=60, labels=["Fp1", "F7", *labels], notes=notes, start=start)
        for ecg in made[-1].parents[1].glob(f"ecg/{made[-1].stem[:-4]}*"):
            write_edf(ecg, seconds=60, labels=["ECG SD"], start=start)
        places = sorted({root, *(path.parent for path in root.rglob("*"))})
        strays = {
            write(places[at % len(places)] / f"{'.' * hidden}{name}{ending}", "filler")
            for at, name, ending, hidden in files
        }
        found = ictal.inspect(root)
        account, named = found["account"], {problem["path"] for problem in found["problems"]}
        on_disk = [path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file()]
        assert sorted(path for own in account["files"].values() for path in own) == sorted(on_disk)
        for name in (stray.relative_to(root).as_posix() for stray in strays):
            assert name in (account["files"]["hidden"] if "/." in f"/{name}" else named)
        assert account["channels"].get("label not known", 0) == len(labels)
        assert sum(account["channels"].values()) == sum(len(f["channels"]) for f in found["files"])
        if found["layout"] in ("plain", "bids"):
            outcomes = account["annotations"]
            kept = sum(before["account"]["annotations"].values()) - (builder is inside)
            assert sum(outcomes.values()) == kept + len(texts)
            is_named = made[-1].relative_to(root).as_posix() in named
            assert is_named or "not understood" not in outcomes
        assert found["seizures"] == before["seizures"]
        assert "Jane" not in json.dumps(found)


@pytest.mark.parametrize(
    ("name", "severity", "advice"),
    [
        ("study.e", "error", "Export it"), ("study.erd", "error", "Natus"),
        ("egi.mff/signal1.bin", "error", "export it"), ("lost.eeg", "error", "no .vhdr"),
        ("night.edf.zip", None, None), ("records.7z", "note", "Unpack it"),
        *[(f"night.{end}", "note", "seizures.csv") for end in ("txt", "json", "xml", "evt", "lay")],
        *[(name, None, None) for name in ("README.txt", "night.mp4", "report.pdf", "night.e")],
    ],
)  # fmt: skip
def test_a_file_that_is_not_read_is_named_with_advice(tmp_path, name, severity, advice):
    write_edf(tmp_path / "p/night.edf", notes=[(1, 2, "Seizure")])
    write(tmp_path / "p" / name, b"\0filler")
    found = [
        (p["path"], p["severity"], advice in p["message"])
        for p in ictal.inspect(tmp_path)["problems"]
    ]
    assert found == [(f"p/{name.partition('/')[0]}", severity, True)] * bool(severity)
    write(tmp_path / "ictal.yaml", f"ignore_files: {name.partition('/')[0]}")
    assert ictal.inspect(tmp_path)["problems"] == []


def test_links_to_nothing_and_names_that_cannot_be_decoded(tmp_path):
    write_edf(tmp_path / "p/a.edf", notes=[(1, 2, "Seizure")])
    (tmp_path / "p/b.edf").symlink_to("../.git/annex/objects/b.edf")
    (tmp_path / "p/loop").symlink_to(tmp_path)
    (tmp_path / "q").symlink_to("unmounted")
    write(tmp_path / os.fsdecode(b"p/Zo\xeb.edf"), "filler")
    found = {p["path"]: p["message"] for p in ictal.inspect(tmp_path)["problems"]}
    assert list(found) == ["p/Zo\\xeb.edf", "p/b.edf", "q"]
    assert "datalad get" in found["p/b.edf"]


def test_the_corpus_own_settings_reach_a_single_recording_too(tmp_path):
    path = write_edf(tmp_path / "p/a.edf", labels=["E1", "E2"], unit="", notes=[(1, 2, "Spell")])
    write(tmp_path / "ictal.yaml", "labels: {spell: sz}\nchannel_map: {E1: C3, E2: C4}\nunit: uV\n")
    for given_path in (tmp_path, path):
        found = ictal.inspect(given_path)
        assert (found["seizures"], found["problems"]) == (1, [])
    assert seizures(read(tmp_path, labels={"spell": "bckg"})) == {"p/a.edf": []}
    for text, message in (("lables: {}", "Did you mean 'labels'"), ("role: test", "params.yaml")):
        write(tmp_path / "ictal.yaml", text)
        with pytest.raises(IctalError, match=message):
            read(tmp_path)


@pytest.mark.parametrize("total", ["Total,,,7", "Gesamt:,,,7", ",SUM,,7"])
def test_a_totals_row_is_skipped_with_a_note(tmp_path, total):
    write_edf(tmp_path / "p/a.edf")
    write(tmp_path / "seizures.csv", f"file,start,stop,duration\na,1,8,7\n{total}\n")
    corpus = read(tmp_path)
    assert seizures(corpus) == {"p/a.edf": [(1, 8)]}
    assert [p.message for p in corpus.problems] == ["the totals row on line 3 is skipped."]


def people(corpus):
    return [entry.patient for entry in corpus.entries]


def doubts(corpus):
    return [p.message for p in corpus.problems if p.check == "patient id"]


@pytest.mark.parametrize(
    ("one", "other", "twins"),
    [("P01", "P_01", 1), ("Patient 2", "patient2", 1), ("Zoë", "zoe", 1), ("pt-7", "P007", 1),
     ("P01", "P01 (2)", 1), ("P01_night1", "P01_night2", 1),
     ("P1", "P10", 0), ("1_11", "11_1", 0), ("C01", "P01", 0)],
)  # fmt: skip
def test_likely_twins_are_named_until_a_table_says_who_is_who(tmp_path, one, other, twins):
    for name in (one, other):
        write_edf(tmp_path / name / "a.edf")
    assert [one in text and other in text for text in doubts(read(tmp_path))] == [True] * twins
    write(tmp_path / "patients.csv", f"folder;patient\n{one};x\n{other};X\n")
    assert (people(read(tmp_path)), doubts(read(tmp_path))) == (["x", "x"], [])


def test_twins_are_named_in_bids_and_in_annotation_files(tmp_path, capsys):
    for name in ("P01", "P1"):
        write_edf(tmp_path / f"bids/sub-{name}/eeg/sub-{name}_eeg.edf")
        write_events(tmp_path / f"labels/{name}/{name}a_events.tsv", [(1, 5)], 10)
    assert "P01 and P1" in doubts(read(tmp_path / "bids"))[0]
    ictal.score(tmp_path / "labels", tmp_path / "labels")
    assert "P01 and P1" in capsys.readouterr().err
    write(tmp_path / "bids/patients.tsv", "path\tpatient\nP01\tP1\nsub-P9\tP9\n")
    corpus = read(tmp_path / "bids")
    assert (people(corpus), doubts(corpus)) == (["P1", "P1"], [])
    assert "match no recording: sub-P9" in str(corpus.problems)


@pytest.mark.parametrize(
    "tops", [("seizure", "background"), ("2019", "2020"), ("Ward A", "ICU"), ("north", "south")]
)
def test_folders_that_are_not_patients_are_doubted(tmp_path, tops):
    for top, name in zip((*tops, tops[1]), ("p1", "p1", "p2"), strict=True):
        write_edf(tmp_path / top / name / "a.edf")
    (doubt,) = doubts(read(tmp_path))
    assert f"taken to be {', '.join(sorted(tops))}," in doubt
    write(tmp_path / "patients.csv", "path,patient\np1,one\np2,two\n")
    assert (sorted(people(read(tmp_path))), doubts(read(tmp_path))) == (["one", "one", "two"], [])


@pytest.mark.parametrize(
    "folders",
    [("p1/day1", "p2/day1"), ("a/2020-01-02", "b/ses-01"), ("control01", "control02"), ("1001", "2001"), ("a/eeg", "b/eeg")],
)  # fmt: skip
def test_patients_folders_are_not_doubted(tmp_path, folders):
    for folder in folders:
        write_edf(tmp_path / folder / "a.edf")
    assert doubts(read(tmp_path)) == []


def test_a_table_gives_the_files_of_a_flat_folder_their_patients(tmp_path):
    for name in "abc":
        write_edf(tmp_path / f"{name}.edf")
    write(tmp_path / "patients.csv", "file,patient\na.edf,1\nB,01\n")
    assert people(read(tmp_path))[:2] == ["1", "1"]
    assert [error[:5] for error in errors(read(tmp_path))] == ["c.edf"]
    write(tmp_path / "patients.csv", "file,patient\na,1\na,2\n")
    with pytest.raises(IctalError, match="line 3: 'a' is also given to 1"):
        read(tmp_path)


def test_the_summary_of_many_problems_is_short_and_has_every_kind(tmp_path):
    for at in range(60):
        write_edf(tmp_path / f"p{at}/a.edf", seconds=2, notes=[(1, None, "qq")] * (at + 1))
        write(tmp_path / f"p{at}/a.xml", "filler")
    write(tmp_path / "p9/z.erd", "filler")
    text = show.inspection(ictal.inspect(tmp_path))
    assert text.count("\n") < 25
    assert all(
        words in text for words in ("z.erd", "a.xml", "went unused", "1 error and 121 notes")
    )


@pytest.mark.slow
def test_json_is_whole_where_standard_output_is_ascii(tmp_path, monkeypatch):
    write_edf(tmp_path / "p/a.edf")
    write(tmp_path / "seizures.csv", "file,start,stop,type\na,1,3,généralisée 🧠\n")
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    assert "généralisée 🧠" in str(
        json.loads(run(tmp_path, "ictal", "inspect", ".", "--json").stdout)
    )
    assert "Deviation" in run(tmp_path, "ictal", "inspect", ".").stdout


def test_a_name_under_two_top_folders_is_doubted_and_a_path_from_the_top_wins(tmp_path):
    for folder in ("a/Jan/Smith", "a/Feb/Smith", "b/1/1", "b/1/2", "b/2/1"):
        write_edf(tmp_path / folder / "a.edf")
    assert len(doubts(read(tmp_path / "a"))) == 1
    write(tmp_path / "b/patients.csv", "path,patient\n1,A\n2,B\n")
    assert people(read(tmp_path / "b")) == ["A", "A", "B"]
