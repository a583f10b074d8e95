"""The detector in the package: its name, its card, and what must not move its score."""

import shutil

import numpy as np
import pytest
import soxr
from helpers import (
    SHARED,
    TREES,
    call_ictal,
    catalog_of,
    copy_project,
    eeg_like,
    once,
    prepared_project,
    reproduced_project,
    run,
    seizure_free_corpora,
    tiny_corpus,
    write_edf,
)
from scipy.signal import butter, sosfilt

import ictal
from ictal.detector.bundle import PRETRAINED_BUNDLE
from ictal.scoring.metrics import Ranking
from ictal.signals.montages import MONTAGES, TEN_TWENTY

EIGHT = ("Fp1", "Fp2", "C3", "C4", "T7", "T8", "O1", "O2")
BAND = butter(4, (1, 30), "bandpass", fs=256, output="sos")
CHANGES = {
    "half the gain": lambda x: (x / 2, 256, TEN_TWENTY),
    "twice the gain": lambda x: (x * 2, 256, TEN_TWENTY),
    "1 to 30 Hz": lambda x: (sosfilt(BAND, x), 256, TEN_TWENTY),
    "100 Hz": lambda x: (soxr.resample(x.T, 256, 100).T, 100, TEN_TWENTY),
    "average reference": lambda x: (x - x.mean(axis=0), 256, TEN_TWENTY),
    "8 electrodes": lambda x: (x[[TEN_TWENTY.index(name) for name in EIGHT]], 256, EIGHT),
}


@pytest.fixture(scope="module")
def detector():
    return ictal.Detector.load(PRETRAINED_BUNDLE)


def electrodes(root, count):
    """Yield the 19 electrodes at 256 Hz, and the labels, of a corpus's first recordings."""
    for record in catalog_of(root).records()[:count]:
        recording = record.open(root.parent)
        derivation = MONTAGES.create("referential").derive(recording.channels, "")
        yield (
            derivation.read(recording, 256, 0, 0, round(recording.duration_s * 256)),
            record.labels(),
        )


STRONG_WAVES, WEAK_WAVES = ((1, 1000), (3, 200), (5, 100)), ((3, 50), (10, 50))


def assert_quiet_under_faults(detector, signal, waves):
    times, rng = np.arange(signal.shape[1]) / 256, np.random.default_rng(0)
    sizes, during = rng.uniform(-1, 1, (19, 1)), (times > 31) & (times < 85)
    faults = {"three times the gain": signal * 3}
    for hz, uv in waves:
        wave = np.sin(2 * np.pi * hz * times + 0.1)
        faults[f"sine of {hz} Hz, {uv} µV"] = signal + during * uv * sizes * wave
        faults[f"square of {hz} Hz, {uv} µV"] = signal + during * uv * sizes * np.sign(wave)
        faults[f"rail at {hz} Hz"] = railing = signal.copy()
        railing[TEN_TWENTY.index("T7"), during] = 3000 * np.sign(wave[during])
    found = {k: detector.detect(x, sfreq=256, ch_names=TEN_TWENTY) for k, x in faults.items()}
    assert [name for name, one in found.items() if len(one.events)] == []
    assert found["rail at 3 Hz"].unscored.empty
    assert not found["rail at 3 Hz"].contributions.loc[50:65, ["F7-T7", "T7-P7"]].any(axis=None)


def test_it_is_small_and_its_card_gives_its_threshold_credits_and_limits(detector):
    assert sum(file.stat().st_size for file in PRETRAINED_BUNDLE.iterdir()) < 5e6
    card = " ".join((PRETRAINED_BUNDLE / "README.md").read_text(encoding="utf-8").split())
    assert f"At the bundle's threshold of {detector.threshold:.3f}" in card
    assert "is not a ward's" in card
    assert "siena" not in detector.trained_on
    credits = card.partition("## Credits")[2]
    assert all(f"`{corpus}`" in credits for corpus in detector.trained_on.split(" + "))


def test_it_is_the_default_outside_a_project(tmp_path):
    write_edf(tmp_path / "night.edf", eeg_like(19, 4000), labels=TEN_TWENTY)
    said = call_ictal(tmp_path, "detect", "night.edf", "--out", "found").stderr
    assert said.startswith("pretrained, trained on ")
    assert "bckg" in (tmp_path / "found/night_events.tsv").read_text()
    assert "detected by pretrained" in call_ictal(tmp_path, "review", "night.edf").stderr
    named = ("detect", "night.edf", "--out", "found", "--model", "detection@champion")
    assert "is not in an ictal project" in call_ictal(tmp_path, *named, status=2).stderr
    with pytest.raises(ictal.IctalError, match="is not in an ictal project"):
        ictal.load_detector(project=tmp_path)


def test_detect_names_the_channels_that_it_masked(tmp_path):
    signal = eeg_like(19, 60_000)
    signal[TEN_TWENTY.index("T7"), 20_000:30_000] = 32767
    write_edf(tmp_path / "night.edf", signal, labels=TEN_TWENTY)
    said = call_ictal(tmp_path, "detect", "night.edf", "--out", "found").stderr
    assert "masked as flat or not EEG: F7-T7 for 110 s, T7-P7 for 110 s." in said
    assert "unscored" not in said


@pytest.mark.slow
def test_a_project_keeps_its_champion_and_its_own_experiment_of_that_name(detector, tmp_path):
    def trained_on(root, *model):
        return ictal.load_detector(*model, project=root).trained_on

    root = copy_project(reproduced_project(), tmp_path / "p")
    assert trained_on(root) == "tiny (simulated)"
    assert trained_on(root, "pretrained") == detector.trained_on
    copy_project(reproduced_project(), root := tmp_path / "q", {"experiments.pretrained": TREES})
    shutil.copytree(root / "build/models/trees", root / "build/models/pretrained")
    assert trained_on(root, "pretrained") == "tiny (simulated)"
    with pytest.raises(ictal.IctalError, match=r"no champion.*--model pretrained"):
        trained_on(prepared_project())


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_its_score_follows_simulated_seizures_and_not_the_recorder(detector, change):
    before, after, labels = [], [], []
    for signal, own in electrodes(tiny_corpus(), 8):
        changed, sfreq, names = CHANGES[change](signal)
        before.append(detector.detect(signal, sfreq=256, ch_names=TEN_TWENTY).scores["score"])
        after.append(detector.detect(changed, sfreq=sfreq, ch_names=names).scores["score"])
        labels.append(own)
    before, after, labels = map(np.concatenate, (before, after, labels))
    assert Ranking(labels, after).auroc > max(Ranking(labels, before).auroc - 0.08, 0.72)
    for label in (0, 1):
        assert abs(np.mean((after - before)[labels == label])) < 0.15


KNOWN_LIMIT = pytest.mark.xfail(reason="docs/pretrained.md: weak waves of 3 to 5 Hz raise alarms")


@pytest.mark.slow
@pytest.mark.parametrize("waves", [STRONG_WAVES, pytest.param(WEAK_WAVES, marks=KNOWN_LIMIT)])
def test_faults_over_simulated_eeg_raise_no_alarm(detector, waves):
    for signal, _ in electrodes(seizure_free_corpora() / "lab", 2):
        assert_quiet_under_faults(detector, signal, waves)


@once
def real_corpora(home):
    for name in ("eegmat", "siena"):
        run(home, "tar", "xjf", SHARED / f"corpora/{name}.tar.bz2")
    return home


@pytest.mark.slow
def test_faults_over_real_eeg_raise_no_alarm(detector, shared):
    for signal, _ in electrodes(real_corpora() / "eegmat", 3):
        assert_quiet_under_faults(detector, signal, STRONG_WAVES + WEAK_WAVES)


@pytest.mark.slow
def test_its_card_gives_what_it_finds_on_siena(shared):
    found = ictal.evaluate(real_corpora() / "siena", model="pretrained")["results"]["metrics"]
    card = (PRETRAINED_BUNDLE / "README.md").read_text(encoding="utf-8")
    rows = [line.split("|") for line in card.partition("## Test patients")[2].splitlines()]
    stated = {
        row[1].strip(): float(row[2].split()[0])
        for row in rows
        if row[1:] and row[1].strip() in ("AUROC", "Seizures found")
    }
    assert stated == pytest.approx(
        {"AUROC": found["auroc"], "Seizures found": found["hits"]}, abs=1e-3
    )
