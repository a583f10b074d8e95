"""The default `roaming`, trained on a small simulated corpus, on other montages and rates."""

import subprocess
import sys
import time
from dataclasses import replace

import edfio
import numpy as np
import pandas as pd
import pytest
import soxr
from epilepsy2bids.annotations import Annotations
from helpers import ROAMING, eeg_like, run, trainer_on, write_edf
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring
from typer.testing import CliRunner

import ictal
from ictal.api.live import LiveOutput
from ictal.cli.commands import app
from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.runs import SearchResult
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks import task_of
from ictal.experiments.train import train
from ictal.scoring.metrics import Ranking
from ictal.scoring.results import ChosenThreshold
from ictal.signals.montages import DOUBLE_BANANA, TEN_TWENTY

EIGHT = ("Fp1", "Fp2", "C3", "C4", "T7", "T8", "O1", "O2")
OTHERS = [f"{row}{n}" for row in ("AF", "FC", "CP", "PO", "F") for n in (*range(1, 9), "z")]
CAP = list(dict.fromkeys([*TEN_TWENTY, *OTHERS, "C1", "C2", "C5", "C6", "P1"]))


@pytest.fixture(scope="module")
def trainer(corpus, tmp_path_factory):
    return trainer_on(corpus, tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module")
def bundle(trainer, tmp_path_factory):
    folder, split = tmp_path_factory.mktemp("run"), SplitSettings(folds=3)
    train(
        trainer,
        Experiment(**ROAMING),
        split_patients(trainer.records, split),
        SearchResult.untuned(),
        folder / "m",
    )
    return folder / "m/bundle"


@pytest.fixture(scope="module")
def detector(bundle):
    return ictal.Detector.load(bundle)


def electrodes_of(record, trainer, sfreq):
    signals = edfio.read_edf(trainer.data / record.id).signals
    return {
        channel.name: soxr.resample(signal.data, channel.sfreq, sfreq)
        for channel, signal in zip(record.channels, signals, strict=True)
    }


@pytest.fixture(scope="module")
def background(trainer):
    """Two minutes of the 19 electrodes at 100 Hz, from the background of four recordings."""
    parts = [
        np.array([electrodes_of(record, trainer, 100)[name] for name in TEN_TWENTY])[
            :, (record.labels() == 0).repeat(100)
        ][:, :3000]
        for record in trainer.records[:4]
    ]
    return np.hstack(parts)


def with_rhythm(background, names, start_s, stop_s):
    signal, times = background.copy(), np.arange((stop_s - start_s) * 100) / 100
    rows = [TEN_TWENTY.index(name) for name in names]
    wave = np.sin(2 * np.pi * (6 - times / 30) * times)
    signal[rows, start_s * 100 : stop_s * 100] += 150 * (wave + 0.5 * wave**2)
    return signal


@pytest.mark.parametrize(
    ("names", "sfreq"),
    [(DOUBLE_BANANA, 256), ([n for n in TEN_TWENTY if n[0] != "O"], 500), (CAP, 160), (EIGHT, 100)],
    ids=["18 bipolar", "17 referential", "64", "8"],
)
def test_one_bundle_finds_seizures_on_any_montage_and_rate(detector, trainer, names, sfreq):
    scores, labels = [], []
    for record in trainer.records[::3]:
        have = electrodes_of(record, trainer, sfreq)
        pairs = (name.partition("-") for name in names)
        signal = [have.get(a, have["Cz"]) - have.get(b, 0) for a, _, b in pairs]
        scores.append(detector.detect(signal, sfreq=sfreq, ch_names=names).scores["score"])
        labels.append(record.labels())
    assert len(names) in (18, 17, 64, 8)
    least = 0.7 if names == EIGHT else 0.8  # Eight electrodes lie far from some seizures' focus.
    assert Ranking(np.concatenate(labels), np.concatenate(scores)).auroc > least


def test_a_seizure_scores_alike_at_a_files_start_and_deep_in_background(detector, background):
    def scores(*parts):
        return detector.detect(np.hstack(parts), sfreq=100, ch_names=TEN_TWENTY).scores["score"]

    clip = with_rhythm(background, ["T7"], 0, 40)[:, :7000]
    first = scores(clip)[:40].to_numpy()
    for lead_s in (600, 601):
        later = scores(np.tile(background, 6)[:, : lead_s * 100], clip, background)[lead_s:][
            :40
        ].to_numpy()
        # The first 18 s also see what came before. Frames step by 2 s, so an odd lead moves them.
        np.testing.assert_allclose(later[18:], first[18:], atol=0.1 if lead_s % 2 else 1e-5)
        assert later.max() == pytest.approx(first.max(), abs=0.05)
    assert first.max() > 0.9
    # A file's first seconds have the score of its first whole window.
    np.testing.assert_allclose(first[:12], first[0], atol=1e-5)


@pytest.mark.parametrize("focus", ["T7", "C4"])
def test_an_event_names_the_channels_that_it_is_in(detector, background, focus):
    found = detector.detect(
        with_rhythm(background, [focus], 40, 80), sfreq=100, ch_names=TEN_TWENTY
    )
    (channels,) = found.events.query("onset < 60 < onset + duration")["channels"]
    assert all(focus in name for name in channels.split(","))
    assert list(found.contributions)[2:] == list(DOUBLE_BANANA)
    np.testing.assert_allclose(found.contributions.iloc[:, 2:].sum(axis=1), 1, atol=1e-5)


def test_a_detection_answers_to_its_former_names(detector, background, tmp_path):
    signal = background * (np.arange(background.shape[1]) < 9000)
    found = detector.detect(signal, sfreq=100, ch_names=TEN_TWENTY)
    assert detector.gives_contributions is detector.gives_shares is True
    assert found.shares is found.contributions
    assert found.unscored.to_numpy().tolist() == found.unjudged.to_numpy().tolist() == [[88, 32]]
    found.write_contributions(tmp_path / "new.tsv")
    found.write_shares(tmp_path / "old.tsv")
    assert (tmp_path / "new.tsv").read_text() == (tmp_path / "old.tsv").read_text()
    made = ictal.Detection(found.scores, found.events, 120, None, shares=found.contributions)
    assert made.contributions is found.contributions
    with pytest.raises(ictal.IctalError, match="no channel contributions"):
        replace(found, shares=None).write_contributions(tmp_path / "none.tsv")


@pytest.mark.parametrize("word", ["contributions", "shares"])
def test_contributions_are_written_under_either_name(bundle, background, tmp_path, word):
    file = write_edf(tmp_path / "a.edf", background[:, :1000], labels=TEN_TWENTY)
    ictal.detect(file, tmp_path / "detect", model=bundle, **{word: True})
    ictal.follow(file, tmp_path / "follow", model=bundle, idle_s=0, **{word: True})
    command = ["detect", file, "--out", tmp_path / "flag", "--model", bundle, f"--{word}"]
    assert CliRunner().invoke(app, list(map(str, command))).exit_code == 0
    for folder in ("detect", "follow", "flag"):
        table = pd.read_csv(tmp_path / folder / "a_shares.tsv", sep="\t")
        assert (list(table), len(table)) == (["onset", "duration", *DOUBLE_BANANA], 10)


def test_too_low_a_rate_is_refused(detector):
    with pytest.raises(ictal.IctalError, match="sampled at 64 Hz"):
        detector.stream(sfreq=64, ch_names=EIGHT)


def test_no_file_calls_an_unfinished_event_or_another_part_background(
    detector, background, tmp_path
):
    stream, file = detector.stream(sfreq=100, ch_names=TEN_TWENTY), tmp_path / "a_events.tsv"
    found = stream.push(with_rhythm(background, ["T7"], 0, 60)[:, :5500])
    assert len(found.scores) > 0
    assert found.scores["event"].all()
    LiveOutput({"events": file}, "the file", None).add(found, found.events)
    with pytest.raises(ictal.IctalError, match="has not ended"):
        found.write_events(file)
    assert not file.exists()
    stream.gap(0)
    stream.push(background[:, :400] * 0.2)
    stream.close().write_events(file)
    assert file.read_text().splitlines()[1].startswith("55.00\t4.00\tbckg")


def test_a_flat_channel_is_as_one_that_was_not_recorded(detector):
    signal = eeg_like(18, 256 * 30)
    signal[3] = 40
    flat = detector.detect(signal, sfreq=256, ch_names=DOUBLE_BANANA)
    rest = [name for name in DOUBLE_BANANA if name != "P7-O1"]
    assert not flat.contributions["P7-O1"].any()
    signal[3] = 0
    assert flat.scores.equals(detector.detect(signal, sfreq=256, ch_names=DOUBLE_BANANA).scores)
    np.testing.assert_allclose(flat.contributions[rest].sum(axis=1), 1, atol=1e-5)


def test_gaps_short_files_and_dead_signal(bundle, background, tmp_path):
    dead = background.copy()
    dead[:, 4000:7000] = 0
    write_edf(tmp_path / "in/partly.edf", dead * 0.2, labels=TEN_TWENTY)
    write_edf(tmp_path / "in/dead.edf", dead * 0, labels=TEN_TWENTY)
    write_edf(tmp_path / "in/short.edf", background[:, :200], labels=TEN_TWENTY)
    write_edf(
        tmp_path / "in/gap.edf", background[:, :400], labels=TEN_TWENTY, onsets=[0, 1, 60, 61]
    )
    options = ("--model", bundle, "--out", "out", "--scores", "--contributions")
    said = run(tmp_path, "ictal", "detect", "in", *options, status=2).stderr

    def read(name):
        return pd.read_csv(tmp_path / f"out/{name}.tsv", sep="\t", keep_default_na=False, dtype=str)

    assert "dead.edf is unscored" in said
    assert set(read("dead_scores")["score"]) == {"n/a"}
    assert not (tmp_path / "out/dead_events.tsv").exists()
    assert "partly.edf: 34 s are unscored" in said
    assert np.flatnonzero(read("partly_scores")["score"] == "n/a").tolist() == list(range(38, 72))
    rows = read("partly_events")[["onset", "duration", "eventType"]].to_numpy().tolist()
    assert rows == [["0.00", "38.00", "bckg"], ["72.00", "48.00", "bckg"]]
    assert Annotations.loadTsv(tmp_path / "out/partly_events.tsv").getEvents() == []
    assert "gap.edf: 58 s lie in gaps" in said
    assert read("gap_shares")["onset"].tolist() == ["0.0", "1.0", "60.0", "61.0"]
    assert [0 <= float(score) <= 1 for score in read("short_scores")["score"]] == [True, True]


def test_szcores_own_reader_and_scorer_agree_with_ictal_score(bundle, corpus, tmp_path):
    counts = np.zeros(3, int)
    for file in ictal.detect(corpus, tmp_path, model=bundle):
        both = map(Annotations.loadTsv, (next(corpus.rglob(file.name)), file))
        found = EventScoring(*(Annotation(own.getMask(1), 1) for own in both))
        counts += found.tp, found.refTrue - found.tp, found.fp
    ours = ictal.score(corpus, tmp_path)
    assert [ours["hits"], ours["misses"], ours["false_alarms"]] == counts.tolist()
    assert counts[0] > 10
    leaders = [e["channels"] for f in tmp_path.glob("*.tsv") for e in Annotations.loadTsv(f).events]
    assert set() < {name for own in leaders if own != "n/a" for name in own} <= set(DOUBLE_BANANA)


@pytest.mark.parametrize("gapped", [False, True])
def test_following_a_growing_file_ends_with_the_offline_files(bundle, background, tmp_path, gapped):
    signal = soxr.resample(with_rhythm(background, ["T7"], 30, 60).T, 100, 256).T
    onsets = [second + 9 * (second >= 50) for second in range(120)] if gapped else None
    whole = write_edf(tmp_path / "whole/a.edf", signal, labels=TEN_TWENTY, rates=256, onsets=onsets)
    content, live = whole.read_bytes(), tmp_path / "a.edf"
    content = content[:236] + (b"-1      " if gapped else b"1       ") + content[244:]
    command = ["detect", "a.edf", "--follow", "--model", bundle, "--out", "live", "--scores"]
    watcher = subprocess.Popen(
        [sys.executable, "-m", "ictal", *command], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    )
    try:
        cuts, scores = (
            [100, len(content) // 3, len(content) * 2 // 3],
            tmp_path / "live/a_scores.tsv",
        )
        with live.open("wb", buffering=0) as file:
            for start, stop, rows in zip([0, *cuts], [*cuts, None], (0, 1, 35, 75), strict=True):
                file.write(content[start:stop])
                while rows and not (scores.exists() and scores.read_text().count("\n") > rows):
                    assert watcher.poll() is None
                    time.sleep(0.05)
    finally:
        watcher.terminate()
        said = watcher.communicate()[1]
    assert (watcher.returncode, "a seizure begins" in said) == (0, True)
    for file in ictal.detect(whole, tmp_path / "offline", model=bundle, scores=True):
        found, expected = (pd.read_csv(f, sep="\t") for f in (tmp_path / "live" / file.name, file))
        pd.testing.assert_frame_equal(found, expected, atol=1e-5)


def test_following_ends_by_itself_and_names_what_it_cannot_follow(bundle, background, tmp_path):
    file, options = write_edf(tmp_path / "a.edf", background, labels=TEN_TWENTY), {"model": bundle}
    _, scores = ictal.follow(file, tmp_path / "out", scores=True, idle_s=0.1, **options)
    assert len(pd.read_csv(scores, sep="\t")) == 120
    for name, message in (("b.edf", "cannot be read"), ("a.fif", "not an EDF")):
        with pytest.raises(ictal.IctalError, match=message):
            ictal.follow(tmp_path / name, tmp_path / "out", idle_s=0.1, **options)


def test_evaluation_counts_what_is_unscored_as_raising_no_alarm(trainer):
    task, records = task_of(Experiment(**ROAMING)), trainer.records[:1]
    labels, threshold = records[0].labels(), ChosenThreshold(value=0.5, reason="")
    raw = np.where(labels, np.nan, 0.1).astype(np.float32)
    found = task.evaluate(task.predict(records, raw, threshold), records, threshold, "")
    assert (found.metrics["auroc"], found.metrics["hits"]) == (0, 0)
    assert found.remarks == [f"Unscored, so counted as raising no alarm: {labels.sum()} s."]
