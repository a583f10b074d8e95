"""ictal-skinny and a SzCORE entry, in a new environment that has only what they install."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from itertools import chain
from urllib.request import urlopen

import numpy as np
import pandas as pd
import pytest
from epilepsy2bids.annotations import Annotations
from helpers import ROOT, commit, night_with_seizures, once, run, signal_of, tiny_corpus, write_edf

import ictal
from ictal.core.messages import _OPTIONAL
from ictal.signals.montages import TEN_TWENTY

STORED = ROOT / "tests/stored/release-0.1"
FULL, SKINNY = (
    tomllib.loads((ROOT / name).read_text())["project"]
    for name in ("pyproject.toml", "skinny/pyproject.toml")
)
SECONDS = {"short": 2, "flat": 2, "hour": 3600}


def call(home, *command, status=0, **variables):
    env = os.environ | {"PATH": f"{home / 'venv/bin'}:/usr/bin:/bin", "PYTHONPATH": ""} | variables
    done = subprocess.run(
        list(map(str, command)), cwd=home, env=env, capture_output=True, text=True
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


@once
def installed(home):
    """First the steps and the command of an entry's image, and then ictal-skinny from git."""
    run(home, sys.executable, "-m", "venv", "--without-pip", "venv")
    pip = [sys.executable, "-m", "pip", "--python", home / "venv/bin/python"]
    entry = ictal.export(home / "entry", model="pretrained", format="szcore", project=home)
    steps = (entry / "Dockerfile").read_text()
    run(entry, *pip, *re.search(r"RUN python -m pip (.*)", steps)[1].split())
    signal, labels = np.tile(signal_of(night_with_seizures()), 6), [f"{e}-Avg" for e in TEN_TWENTY]
    signal -= signal.mean(axis=0)
    command = re.search(r"CMD (.*)", steps)[1].replace('"/', f'"{home}/')
    for name, seconds in SECONDS.items():
        own = signal[:, : seconds * 256] * (name != "flat")
        write_edf(home / f"data/sub 1/{name}.edf", own, labels=labels, rates=256)
        files = {"INPUT": f"sub 1/{name}.edf", "OUTPUT": f"sub 1/{name}.tsv"}
        call(home, "sh", "-c", f"cd entry && {command}", **files)

    for name in ("src", "skinny"):
        shutil.copytree(ROOT / name, home / "clone" / name, ignore=shutil.ignore_patterns("*.pyc"))
    shutil.copy(ROOT / "LICENSE", home / "clone")
    run(home / "clone", "git", "init")
    commit(home / "clone")
    address = f"git+{(home / 'clone').as_uri()}#subdirectory=skinny"
    build = ["wheel", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    run(home, sys.executable, "-m", "pip", *build, address)
    run(home, *pip, "install", "--constraint", ROOT / "constraints.txt", *home.glob("*.whl"))
    return home


@pytest.fixture
def skinny(tmp_path):
    """Run ictal-skinny in an empty folder."""
    (tmp_path / "venv").symlink_to(installed() / "venv")
    return lambda *words, **options: call(tmp_path, "ictal", *words, **options)


def test_it_asks_for_the_same_versions_as_the_full_install():
    assert SKINNY["version"] == FULL["version"]
    own, offered = (
        set(chain(one["dependencies"], *one["optional-dependencies"].values()))
        for one in (SKINNY, FULL)
    )
    assert own <= offered


def test_every_library_that_it_lacks_has_advice():
    imported = {
        (getattr(node, "module", None) or node.names[0].name).partition(".")[0]
        for file in (ROOT / "src").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    own = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in SKINNY["dependencies"]}
    own |= {"ictal", "markdown_it", "pydantic_core", *sys.stdlib_module_names}
    assert imported - own - set(_OPTIONAL) <= {"alembic", "dask", "distributed"}


@pytest.mark.slow
@pytest.mark.parametrize("name", SECONDS)
def test_an_entrys_command_writes_what_szcore_reads(name):
    tsv = installed() / f"output/sub 1/{name}.tsv"
    mask = Annotations.loadTsv(tsv).getMask(1)
    wanted = (
        ictal.load_detector("pretrained")
        .detect(installed() / f"data/sub 1/{name}.edf")
        .scores["event"]
    )
    assert (len(mask), mask.any()) == (SECONDS[name], name == "hour")
    assert mask.tolist() == wanted.tolist()


@pytest.mark.slow
def test_it_is_small_and_has_all_of_the_source():
    files = [file for file in (installed() / "venv/lib").rglob("*") if file.is_file()]
    assert sum(file.stat().st_size for file in files) < 400e6
    large = {"torch", "mlflow", "dvc", "great_expectations"}
    assert not large & {part for file in files for part in file.relative_to(installed()).parts[:5]}
    with zipfile.ZipFile(next(installed().glob("*.whl"))) as wheel:
        names = {name for name in wheel.namelist() if name.endswith(".py")}
    assert names == {str(file.relative_to(ROOT / "src")) for file in ROOT.glob("src/**/*.py")}


@pytest.mark.slow
@pytest.mark.parametrize("model", ["pretrained", STORED / "sound/roaming"])
def test_its_scores_are_those_of_torch(model, skinny, tmp_path):
    skinny("detect", night_with_seizures(), "--model", model, "--out", "out", "--scores")
    wanted = ictal.load_detector(model, device="cpu").detect(night_with_seizures()).scores["score"]
    found = pd.read_csv(tmp_path / "out/night_scores.tsv", sep="\t")["score"]
    np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.slow
def test_it_inspects_evaluates_scores_calibrates_follows_and_reviews(skinny, tmp_path):
    corpus, night = tiny_corpus(), night_with_seizures()
    assert json.loads(skinny("inspect", corpus, "--json").stdout)["recordings"] > 1
    found = json.loads(skinny("evaluate", corpus, "--out", "page", "--json").stdout)
    assert found["results"]["metrics"]["auroc"] > 0.7
    skinny("calibrate", night, "--false-alarms-per-day", 500, "--out", "own")
    skinny("export", "--model", "own", "--out", "own.ictal")
    skinny("detect", night, "--follow", "--idle-s", 0, "--model", "own.ictal", "--out", "live")
    assert json.loads(skinny("score", *["live/night_events.tsv"] * 2, "--json").stdout)
    skinny("review", night)
    assert "plotly.js" in (tmp_path / "night_review.html").read_text()
    command = [tmp_path / "venv/bin/ictal", "review", night, "--serve", "--no-browser"]
    env = os.environ | {"PYTHONPATH": ""}
    with subprocess.Popen(
        command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            address = re.search(r"http://\S+", server.stdout.readline())[0]
            with urlopen(address.partition("#")[0].rstrip("/") + "/plotly.js") as answer:
                assert b"plotly.js" in answer.read(200)
        finally:
            server.terminate()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (["init", "p"], "dvc, which is not installed. Install the full ictal"),
        (["adapt", ".", "--out", "o"], "torch, which is not installed. Install the full ictal"),
        (["export", "--out", "o", "--model", STORED / "project/build/models/trees"], "xgboost"),
        (["detect", "--lsl", "amp", "--out", "o"], "with its extra `lsl`"),
        (["inspect", "night.vhdr"], "with its extra `formats`"),
    ],
)
def test_what_needs_more_says_what_to_install(words, advice, skinny, tmp_path):
    (tmp_path / "night.vhdr").write_text("Brain Vision Data Exchange Header File Version 1.0\n")
    assert advice in skinny(*words, status=2).stderr
