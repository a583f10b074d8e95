"""`ictal export`. `test_skinny.py` runs a SzCORE entry in a new environment."""

import json
import zipfile

import numpy as np
import onnxruntime
import pytest
from helpers import ROOT, call_ictal, copy_project, eeg_like, reproduced_project, write
from hypothesis import given, settings
from hypothesis import strategies as st
from ruamel.yaml import YAML

import ictal
from ictal.detector.bundle import PRETRAINED_BUNDLE, bundle_digest
from ictal.scoring.postprocess import STEPS, PostProcess
from ictal.signals.recording import Segment
from ictal.signals.timeline import Timeline

STORED = ROOT / "tests/stored/release-0.1"
PROJECT, RELEASED = STORED / "project", json.loads((STORED / "sound/scores.json").read_text())
SIGNAL = eeg_like(19, 4000)
LAYOUT = {"sfreq": 100, "ch_names": json.loads((STORED / "scores.json").read_text())["ch_names"]}


def released(name):
    return STORED / ("sound" if name == "roaming" else "project/build/models") / name


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return ictal.export(tmp_path_factory.mktemp("archive") / "ward", model="pretrained")


@pytest.mark.parametrize("name", RELEASED)
def test_one_file_gives_a_released_bundles_scores(name, tmp_path):
    file = ictal.export(tmp_path / "mön modèle.ictal", model=released(name), project=PROJECT)
    found = ictal.load_detector(file, project=PROJECT).detect(SIGNAL, **LAYOUT).scores["score"]
    np.testing.assert_allclose(found, RELEASED[name], atol=2e-5)


def test_a_file_of_format_1_still_opens():
    detector = ictal.Detector.load(ROOT / "tests/stored/archive-1.ictal")
    found = detector.detect(SIGNAL, **LAYOUT).scores["score"]
    np.testing.assert_allclose(found, RELEASED["roaming"], atol=2e-5)


def test_the_file_has_the_card_and_is_the_same_each_time(archive, tmp_path):
    assert archive.name == "ward.ictal"
    with zipfile.ZipFile(archive) as opened:
        assert opened.read("README.md") == (PRETRAINED_BUNDLE / "README.md").read_bytes()
    call_ictal(tmp_path, "export", "--model", archive, "--out", "again.ictal")
    assert (tmp_path / "again.ictal").read_bytes() == archive.read_bytes()
    assert ictal.Detector.load(archive).threshold == ictal.load_detector("pretrained").threshold
    assert "exists already" in call_ictal(tmp_path, "export", "--out", archive, status=2).stderr


def test_a_classifier_is_exported_too(tmp_path):
    file = ictal.export(tmp_path / "types", model=released("types"))
    found, wanted = ictal.Classifier.load(file), ictal.load_classifier(released("types"))
    assert found.classify(SIGNAL, **LAYOUT).equals(wanted.classify(SIGNAL, **LAYOUT))


@pytest.mark.slow
def test_a_champion_takes_its_card_along_and_a_file_can_be_registered(archive, tmp_path):
    root = copy_project(reproduced_project(), tmp_path / "p")
    for model in ("detection@champion", "net"):
        file = ictal.export(tmp_path / model, model=model, project=root)
        with zipfile.ZipFile(file) as opened:
            assert "AUROC" in opened.read("README.md").decode()
    assert bundle_digest(PRETRAINED_BUNDLE) == bundle_digest(
        ictal.api.models.find_bundle(ictal.register(archive, project=root), root).folder
    )


@settings(max_examples=80)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_damage_is_refused_or_harmless(archive, tmp_path_factory, place, flips):
    whole = bytearray(archive.read_bytes())
    at = len(whole) - 1 - int(place**3 * len(whole))  # The directory is at the end.
    whole[at] ^= flips
    file = write(
        tmp_path_factory.mktemp("damaged") / "m.ictal", bytes(whole if flips else whole[:at])
    )
    try:
        outcome = bundle_digest(ictal.api.models.find_bundle(file, ".").folder)
    except ictal.IctalError as error:
        outcome = str(error).partition(" ")[0]
    assert outcome in (bundle_digest(PRETRAINED_BUNDLE), str(file))


def rewritten(archive, file, changes, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(archive) as old, zipfile.ZipFile(file, "w", method) as new:
        for name, content in ({name: old.read(name) for name in old.namelist()} | changes).items():
            new.writestr(name, content)
    return file


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"../left.txt": ""}, "holds the path '../left.txt'"),
        ({"/left.txt": ""}, "holds the path"),
        ({"..\\left.txt": ""}, "holds the path"),
        ({"README.md": "No false alarms."}, "checksum fails for README.md"),
        ({"run.py": ""}, "checksum fails for run.py"),
        ({"checksums.json": '{"format": 2}'}, "Upgrade ictal"),
        ({"zeros": bytes(10**6)}, "The limit for a .ictal file is 1,000,000 bytes"),
    ],
)
def test_a_file_that_ictal_did_not_write_is_refused(changes, words, archive, tmp_path, monkeypatch):
    monkeypatch.setattr("ictal.detector.archive.MAX_BYTES", 10**6)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(ictal.IctalError, match=words):
        ictal.load_detector(rewritten(archive, tmp_path / "m.ictal", changes))
    assert list(tmp_path.rglob("*left.txt")) == []


def test_a_compression_with_no_bound_on_memory_is_refused(archive, tmp_path):
    with pytest.raises(ictal.IctalError, match="compressed in another way"):
        ictal.load_detector(rewritten(archive, tmp_path / "m.ictal", {}, zipfile.ZIP_BZIP2))


@pytest.mark.parametrize("name", ["roaming", "net"])
def test_onnx_and_its_metadata_give_a_released_bundles_scores(name, tmp_path):
    call_ictal(tmp_path, "export", "--model", released(name), "--out", "m.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    stated = session.get_modelmeta().custom_metadata_map
    takes, gives = json.loads(stated["ictal.input"]), json.loads(stated["ictal.output"])
    assert session.get_inputs()[0].shape == ["batch", *takes["shape"][1:]]
    batches = ictal.load_detector(released(name)).windows(SIGNAL, **LAYOUT)
    found = np.vstack([session.run(None, {"windows": batch})[0] for batch in batches])
    steps = [{k: v for k, v in step.items() if k != "description"} for step in gives["postprocess"]]
    chain, raw = (
        PostProcess(list(map(STEPS.create, steps))),
        found[:, gives["classes"].index("seizure")],
    )
    np.testing.assert_allclose(
        chain.scores(raw, Timeline([Segment(0, 40)])), RELEASED[name], atol=1e-4
    )


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("trees", ["--format", "onnx"], "xgboost is not a torch network"),
        ("types", ["--format", "szcore"], "finds no seizures"),
        ("trees", ["--format", "onx"], "onnx"),
    ],
)
def test_what_cannot_be_exported_says_why(name, options, words, tmp_path):
    done = call_ictal(
        tmp_path, "export", "--model", released(name), "--out", "m", *options, status=2
    )
    assert words in done.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_an_entry_has_its_models_plugin_and_libraries_and_szcores_keys(tmp_path):
    folder = ictal.export(tmp_path / "Our net", model="tiny", format="szcore", project=PROJECT)
    assert (folder / "plugins/tiny.py").is_file()
    assert "\ntorch==" in (folder / "requirements.txt").read_text()
    entry = YAML(typ="safe", pure=True).load(folder / "our-net.yaml")
    required = {"title", "short_title", "image", "authors", "license"}
    assert set(entry) == required | {"abstract", "datasets", "version"}


def test_a_bundle_is_loaded_onto_a_device_and_numpy_agrees_with_torch():
    with_numpy, with_torch = (
        ictal.load_detector(released("roaming"), device=device) for device in (None, "cpu")
    )
    assert next(with_torch._predictor.parameters()).device.type == "cpu"
    assert not hasattr(with_numpy._predictor, "parameters")
    signal = SIGNAL * (1 + 4 * (np.arange(4000) > 2000))
    signal[3, 1000:3000] = 0
    found, wanted = (one.detect(signal, **LAYOUT) for one in (with_numpy, with_torch))
    np.testing.assert_allclose(found.scores["score"], wanted.scores["score"], atol=1e-5)
    np.testing.assert_allclose(found.contributions, wanted.contributions, atol=1e-5)
    with pytest.raises(ictal.IctalError, match="device is cuda:99, but torch finds none"):
        ictal.load_detector(released("net"), device="cuda:99")
