"""Verdicts in the pipeline and in `evaluate`. A script makes them, on simulated EEG."""

import html
import re
import shlex
import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    ROAMING,
    TREES,
    call_ictal,
    catalog_of,
    copy_project,
    prepared_project,
    read,
    run_stages,
    seizure_free_corpora,
    tiny_corpus,
    trainer_on,
    write,
)

import ictal
from ictal.api.corpora import corpora_at, given_settings
from ictal.api.reviewing import _place
from ictal.api.viewer.stays import stays_of
from ictal.core.digest import file_sha256
from ictal.dataset.catalog import Catalog
from ictal.dataset.records import Review
from ictal.dataset.verdicts import Verdict, Verdicts, recording_key
from ictal.experiments.settings import Experiment
from ictal.report.base import Mistake, Mistakes
from ictal.report.pages.layout import page
from ictal.report.pages.report import worst_mistakes
from ictal.training.job import Job


def judge(folder, file, kind, *span):
    verdict = Verdict(kind=kind, span=span, reader="test", by="script", model="abc")
    Verdicts(folder / "verdicts").add(recording_key([file_sha256(file)]), verdict)


@pytest.mark.slow
def test_a_verdict_changes_the_data_and_the_champion_is_judged_again(tmp_path, capsys):
    project = run_stages(copy_project(prepared_project(), tmp_path), first="tune")
    listing, before = project.listing("tiny").read_text(), project.run("m").results.cv
    entry = next(one for one in read(tiny_corpus()).entries if one.events)
    onset_s, duration_s, *_ = entry.events[0]
    judge(tmp_path, tiny_corpus() / entry.path, "rejected", onset_s, onset_s + duration_s)
    judge(tmp_path, tmp_path / "params.yaml", "read", 0, 1)
    project = run_stages(tmp_path, last="page")
    after = project.run("m").results.cv
    assert project.listing("tiny").read_text() != listing
    assert (after.data.seizures, after.data.digest != before.data.digest) == (
        before.data.seizures - 1,
        True,
    )
    assert "the verdicts on 1 recording are not used" in capsys.readouterr().err
    assert (
        "their recordings or labels have changed"
        in ictal.versions(project=tmp_path)[1]["decisions"][0]["reason"]
    )
    report = project.page_file.read_text()
    for words in (
        "detections of the bundle abc",
        "made by a script",
    ):
        assert words in report
    (reviewed,) = [one for one in Catalog.load(project.dataset).records() if len(one.rejected)]
    np.testing.assert_allclose(reviewed.rejected, [[onset_s, onset_s + duration_s]])


def test_unread_signal_with_no_labels_is_not_background(tmp_path):
    for name, file in zip("abc", sorted(seizure_free_corpora().rglob("*.edf")), strict=False):
        shutil.copy(file, write(tmp_path / "ward" / name / "renamed.edf", ""))
        if name == "a":
            judge(tmp_path, file, "read", 10, 40)
            judge(tmp_path, file, "rejected", 100, 110)

    def evaluated(*options, status=0):
        return call_ictal(tmp_path, "evaluate", "ward", "--json", *options, status=status)

    done = evaluated()
    assert '"duration_s": 40.0' in done.stdout
    assert "80 s of those have no label and were not read" in done.stderr
    assert "Left out, with neither label nor verdict: 2 recordings" in done.stderr
    assert '"duration_s": 360.0' in evaluated("--no-verdicts").stdout
    judge(tmp_path, write(tmp_path / "anonymised.edf", "since"), "read", 0, 1)
    assert "the verdicts on 1 recording are not used" in evaluated().stderr
    assert "holds no verdicts" in evaluated("--verdicts", "ward", status=2).stderr
    judge(tmp_path, tmp_path / "ward/a/renamed.edf", "seizure", 50, 90)
    options = {"model": "pretrained", "verdicts": tmp_path / "verdicts"}
    found = ictal.calibrate(tmp_path / "ward", tmp_path / "new", false_alarms_per_day=9, **options)
    assert found["before"]["hits"] + found["before"]["misses"] == 1
    assert "They favour it" in " ".join(found["warnings"])


@pytest.mark.parametrize("block", [TREES, ROAMING], ids=["plain", "copies"])
def test_rejected_events_get_their_share_of_a_draw(block, tmp_path):
    trainer = trainer_on(tiny_corpus(), tmp_path)
    at = next(at for at, one in enumerate(trainer.records) if not one.labels()[:40].any())
    records = list(trainer.records)
    records[at] = replace(records[at], review=Review((), [(20, 30)]))

    def share(rejected):
        own = Experiment.parse(block | {"sampler": {"name": "balanced", "rejected": rejected}}, "e")
        windows = (dataset := trainer.dataset(own)).windows(dataset.for_training(records))
        assert set(windows.recording[windows.rejected]) == {at}
        assert len(windows.rejected) == pytest.approx(20 if own.copies else 10, abs=5)
        picks = Job(own, windows, None, None, 0, "cpu").draw(np.random.default_rng(0))
        return np.isin(picks, windows.rejected).mean()

    assert share(0) < 0.02
    assert share(0.25) == pytest.approx(0.25, abs=0.02)


def test_a_reports_mistake_leads_to_its_place_in_the_viewer(tmp_path):
    record = catalog_of(tiny_corpus()).records()[3]
    mistake = Mistake(record, 75.5, 90, 0.9, "missed", np.zeros((0, 2)))
    blocks = worst_mistakes({"detection@v1": Mistakes({"Missed": [mistake]}, [])}, "data/")
    (command,) = re.findall(r"<td>(ictal review .*?)</td>", page("", blocks))
    *words, at, model = shlex.split(html.unescape(command))
    assert (words[2:], model) == (["data/tiny", "--serve"], "--model=detection@v1")
    stays, _ = stays_of(corpora_at([tiny_corpus()], tmp_path, given_settings(None, None)))
    number, time_s = _place(stays, at.removeprefix("--at="))
    (part,) = [one for one in stays[number].parts if record.id == f"tiny/{one.name}"]
    assert time_s == part.offset_s + 75
