"""What `detect`, `evaluate`, `review` and `score` do with a hospital's own export."""

import json

import edfio
import pytest
from helpers import call_ictal, eeg_like, write, write_edf, write_events
from layout_builders import BUILDERS, TRUTH
from vendor_files import gdf

import ictal
from ictal.signals.montages import TEN_TWENTY

SIGNAL = eeg_like(19, 4000)
COMMANDS = {
    "detect": ("detect", "p/a.edf", "--out", "out"),
    "review": ("review", "p/a.edf", "--out", "out"),
    "evaluate": ("evaluate", "p/a.edf"),
}


@pytest.fixture(autouse=True)
def _outside_a_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def edf(path, signal=None, **options):
    return write_edf(path, signal, **{"labels": TEN_TWENTY, "seconds": 40} | options)


def tree(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.tsv"))


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ({"records": 70}, 0, "30 s are missing"),
        ({"signal": SIGNAL, "unit": "mV"}, 2, "Check its unit, which is 'mV'"),
        ({"signal": SIGNAL * 200, "unit": ""}, 2, "--unit"),
        (
            {"signal": (SIGNAL * [[3000], *[[1]] * 18]).clip(-32768, 32767)},
            0,
            "clipped channels: Fp1",
        ),
        ({"signal": SIGNAL * [[0], *[[1]] * 18]}, 0, "flat channels: Fp1"),
        ({"labels": [f"A{n}" for n in range(1, 33)]}, 2, "--channel-map"),
    ],
)
def test_every_command_reports_what_inspect_does(tmp_path, command, options, status, message):
    edf(tmp_path / "p/a.edf", **options)
    assert message in call_ictal(tmp_path, *COMMANDS[command], status=status).stderr
    written = list(tmp_path.glob("out/*"))
    assert len(written) == (status == 0 and command != "evaluate")
    if written and command == "review":
        assert message in written[0].read_text("utf-8")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_takes_a_map_and_a_unit(tmp_path, command):
    edf(
        tmp_path / "p/a.edf",
        eeg_like(32, 4000) * 100,
        labels=[f"A{n}" for n in range(1, 33)],
        unit="",
    )
    done = call_ictal(tmp_path, *COMMANDS[command], "--channel-map", "biosemi-32", "--unit", "nV")
    assert "warning" not in done.stderr


def test_a_map_a_unit_and_following_change_no_score(tmp_path):
    edf(tmp_path / "named.edf", SIGNAL)
    path = edf(tmp_path / "numbered.edf", SIGNAL, labels=[f"In {n}" for n in range(19)], unit="")
    given = {"channel_map": {f"In {n}": name for n, name in enumerate(TEN_TWENTY)}, "unit": "uV"}
    expected = ictal.detect(tmp_path / "named.edf", tmp_path / "out", scores=True)[1].read_text()
    assert ictal.detect(path, tmp_path / "out", scores=True, **given)[1].read_text() == expected
    followed = ictal.follow(path, tmp_path / "live", scores=True, idle_s=0, **given)[1]
    assert followed.read_text().count("\n") == expected.count("\n")


def test_what_could_not_be_judged_is_not_shown_as_free_of_seizures(tmp_path):
    edf(tmp_path / "p/a.edf", SIGNAL * 0)
    assert "no signal could be scored" in call_ictal(tmp_path, *COMMANDS["review"]).stderr
    page = (tmp_path / "out/a_review.html").read_text("utf-8")
    assert "0 detected" not in page
    assert "raised no alarm" not in page
    write_events(tmp_path / "out/a_events.tsv", [], 40)
    edf(tmp_path / "p/a.edf", SIGNAL, unit="V")
    call_ictal(tmp_path, *COMMANDS["detect"], status=2)
    assert tree(tmp_path / "out") == []


def test_detect_leaves_out_a_channel_that_bids_calls_bad(tmp_path):
    edf(tmp_path / "in/sub-1/eeg/sub-1_task-x_eeg.edf")
    write(tmp_path / "in/task-x_channels.tsv", "name\tstatus\nT7\tbad\n")
    done = call_ictal(tmp_path, "detect", "in", "--out", "out", "--contributions")
    assert "marked as bad, and so left out: T7" in done.stderr
    assert "T7" not in (tmp_path / "out/sub-1_task-x_shares.tsv").read_text()


def test_outputs_mirror_the_folder_and_keep_their_released_paths(tmp_path):
    for name in ("p1/night", "p2/night", "p2/deep/day"):
        edf(tmp_path / f"in/{name}.edf", notes=[(5, 20, "Seizure")])
    written = ictal.detect(tmp_path / "in", out := tmp_path / "out")
    mirrored = ["p1/night_events.tsv", "p2/deep/day_events.tsv", "p2/night_events.tsv"]
    assert tree(out) == ["day_events.tsv", *mirrored]
    assert sorted(written) == [out / "day_events.tsv", out / mirrored[0], out / mirrored[2]]
    found = ictal.score(tmp_path / "in", out)
    assert (found["recordings"], found["hits"] + found["misses"]) == (3, 3)
    ictal.detect(tmp_path / "in/p2/deep/day.edf", tmp_path / "one")
    assert tree(tmp_path / "one") == ["day_events.tsv"]
    ictal.detect([tmp_path / "in/p1", tmp_path / "in/p2/night.edf"], tmp_path / "two")
    assert tree(tmp_path / "two") == [mirrored[0], mirrored[2]]


def test_each_bids_output_is_where_szcores_evaluator_looks_and_never_on_the_labels(
    corpus, tmp_path
):
    for file in (corpus / "sub-sim01").rglob("*.*"):
        write(tmp_path / "in" / file.relative_to(corpus), file.read_bytes())
    labels = {name: (tmp_path / "in" / name).read_text() for name in tree(tmp_path / "in")}
    for out in ("out", "in"):
        ictal.detect(tmp_path / "in", tmp_path / out)
    assert set(tree(tmp_path / "out")) > labels.keys()
    assert {name: (tmp_path / "in" / name).read_text() for name in labels} == labels


def test_detect_names_what_it_passes_over(tmp_path):
    gdf(tmp_path / "in/p/a.gdf", eeg_like(4, 8000))
    edfio.Edf([], annotations=[edfio.EdfAnnotation(1, 2, "x")]).write(tmp_path / "in/p/a_notes.edf")
    for name in ("b.erd", "c.zip", "d.q7"):
        write(tmp_path / "in/p" / name, "filler")
    said = call_ictal(tmp_path, "detect", "in", "--out", "out").stderr
    assert all(name in said for name in ("a_notes.edf", "b.erd", "c.zip", "d.q7", "in 1 recording"))


@pytest.mark.parametrize("builder", BUILDERS, ids=lambda builder: builder.__name__)
def test_any_corpus_is_a_reference(tmp_path, builder):
    for patient, run, spans in TRUTH:
        if path := builder(tmp_path / "corpus", patient, run, spans):
            name = f"{path.parent.name}/{path.stem.removesuffix('_eeg')}_events.tsv"
            write_events(tmp_path / "found" / name, spans if patient == 1 else [], 60)
    tables = list((tmp_path / "corpus").glob("[sS]eizures.*"))
    for reference in (tmp_path / "corpus", *tables):
        found = ictal.score(reference, tmp_path / "found", method="ovlp")
        assert (found["hits"], found["misses"], len(found["patients"])) == (3, 1, 2)


def test_a_reference_with_faulty_labels_is_refused(tmp_path):
    path = write_edf(tmp_path / "corpus/p/a.edf", notes=[(1, None, "Seizure onset")])
    found = write_events(tmp_path / "a_events.tsv", [], 10)
    for reference in (path, tmp_path / "corpus"):
        with pytest.raises(ictal.IctalError, match="has no partner"):
            ictal.score(reference, found)


def test_the_length_may_be_in_the_sidecar(tmp_path):
    for folder in ("truth/sub-1/eeg", "found"):
        write(
            tmp_path / folder / "sub-1_task-x_events.tsv", "onset\tduration\ttrial_type\n1\t9\tsz\n"
        )
    write(tmp_path / "truth/task-x_eeg.json", json.dumps({"RecordingDuration": 29.996}))
    assert ictal.score(tmp_path / "truth", tmp_path / "found")["hits"] == 1
    write_events(tmp_path / "found/sub-1_task-x_events.tsv", [], 30)
    assert ictal.score(tmp_path / "truth", tmp_path / "found")["duration_s"] == 30


def test_annotation_files_stay_the_reference_among_recordings(tmp_path, capsys):
    for folder in ("truth", "found"):
        write_events(tmp_path / folder / "a_events.tsv", [(1, 5)], 10)
    for name in ("a", "b"):
        write_edf(tmp_path / f"truth/edf/{name}.edf")
    assert ictal.score(tmp_path / "truth", tmp_path / "found")["hits"] == 1
    assert "b: no annotation file" in capsys.readouterr().err
