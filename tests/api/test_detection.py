"""`ictal detect` on every core, and after a stop."""

import threading

import pytest
from helpers import ROOT, night_with_seizures, write_edf

import ictal
from ictal.core.parallel import Compute
from ictal.detector.detector import Detector
from ictal.features import preprocessing
from ictal.signals.montages import TEN_TWENTY

ROAMING = ROOT / "tests/stored/release-0.1/sound/roaming"


@pytest.fixture(autouse=True)
def _outside_a_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def folder(tmp_path):
    """Four short recordings. The second lacks a unit, which is warned of."""
    for name in "abcd":
        write_edf(tmp_path / f"in/{name}.edf", labels=TEN_TWENTY, seconds=20, unit="uV")
    write_edf(tmp_path / "in/b.edf", labels=TEN_TWENTY, seconds=20, unit=["uV"] * 18 + [""])
    return tmp_path / "in"


@pytest.fixture
def computing_threads(monkeypatch):
    real, found = preprocessing.compute_frames, set()

    def noted(*arguments):
        found.add(threading.current_thread())
        return real(*arguments)

    monkeypatch.setattr(preprocessing, "compute_frames", noted)
    return found


def test_the_number_of_threads_changes_nothing(folder, monkeypatch, capsys, computing_threads):
    (folder / "c.edf").write_bytes(b"damaged")
    (folder / "night.edf").symlink_to(night_with_seizures())
    found = []
    for count in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", count)
        with pytest.raises(ictal.IctalError, match="1 of 5 recordings were not scored"):
            ictal.detect([*sorted(folder.iterdir())], out := folder.parent / count, scores=True)
        found.append(({file.name: file.read_text() for file in out.iterdir()}, capsys.readouterr()))
    assert found[0] == found[1]
    assert len(found[0][0]) == 8
    assert len(computing_threads) > 2


def test_evaluate_spreads_a_long_recording_over_the_cores(monkeypatch, computing_threads):
    alone = ictal.evaluate(night_with_seizures())
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert ictal.evaluate(night_with_seizures()) == alone
    assert len(computing_threads) == 3
    assert Compute(jobs=4).long_ones_apart([1, 9, 2, 1], float) == ([9], [1, 2, 1])


@pytest.fixture
def scored(folder, monkeypatch):
    """The recordings that are scored after a run that was stopped at the last one."""
    real, names = Detector._detect, []

    def detect(self, recording, *arguments):
        names.append(recording.name[-5])
        if names == [*"abcd"] and not stopped:
            raise KeyboardInterrupt
        return real(self, recording, *arguments)

    monkeypatch.setattr(Detector, "_detect", detect)
    stopped = False
    with pytest.raises(KeyboardInterrupt):
        ictal.detect(folder, folder.parent / "out")
    stopped = True
    names.clear()
    return names


def test_a_stopped_run_resumes_and_repeats_its_warnings(folder, scored, capsys):
    with (journal := folder.parent / "out/.ictal-detect.jsonl").open("a") as file:
        file.write('\n{"format": 1, "ke')
    capsys.readouterr()
    assert len(ictal.detect(folder, folder.parent / "out")) == 4
    said = capsys.readouterr().err
    assert (scored, journal.exists()) == (["d"], False)
    assert "Kept the results for 3 recordings" in said
    assert "b.edf" in said


def test_what_has_changed_since_the_stop_is_scored_again(folder, scored):
    write_edf(folder / "a.edf", labels=TEN_TWENTY, seconds=21)
    (folder.parent / "out/c_events.tsv").unlink()
    ictal.detect(folder, folder.parent / "out")
    assert scored == [*"acd"]


@pytest.mark.parametrize("options", [{"model": ROAMING}, {"scores": True}, {"unit": "uV"}])
def test_other_options_start_afresh(options, folder, scored):
    ictal.detect(folder, folder.parent / "out", **options)
    assert scored == [*"abcd"]
