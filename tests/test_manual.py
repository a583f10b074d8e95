"""The manual, followed in a new environment with ictal from a wheel.

The environment borrows this one's libraries, since installing them again would take minutes.
"""

import ast
import importlib.metadata
import os
import re
import shutil
import sys
import sysconfig
import tomllib
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from helpers import (
    ALONE,
    ROOT,
    TREES,
    WARM,
    call_ictal,
    commit,
    copy_project,
    eeg_like,
    ledger_of,
    logged,
    night_with_seizures,
    once,
    read,
    read_json,
    run,
    small_params,
    tiny_corpus,
    write,
    write_edf,
)
from manual import blocks, follow, merged, write_plugins
from ruamel.yaml import YAML

import ictal
from ictal.corpora.corpus import CorpusSettings
from ictal.corpora.simulator.corpus import Simulation, simulate
from ictal.pipeline.params import Params
from ictal.signals.montages import TEN_TWENTY

PAGES = ["README.md", *(f"docs/{path.name}" for path in sorted((ROOT / "docs").glob("*.md")))]
HOME = "Zoë at hôme"
VIEWER = '<section id="viewer">'


def wheel_from(source, folder):
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    run(folder.parent, sys.executable, "-m", "pip", "wheel", *options, "-w", folder, source)
    return next(folder.glob("*.whl"))


def environment(home):
    path = os.pathsep.join([WARM, str(home / ".venv/bin"), os.environ["PATH"]])
    return {"HOME": str(home), "PATH": path, "PYTHONPATH": ""}


@once
def after_the_readme(folder):
    """A user's home, with ictal installed and the README's project in `study`."""
    home = folder / HOME
    clone, tools = home / "ictal", home / ".venv/bin"
    listed = run(ROOT, "git", "ls-files", "--cached", "--others", "--exclude-standard").stdout
    for name in filter(lambda name: (ROOT / name).is_file(), listed.splitlines()):
        write(clone / name, (ROOT / name).read_bytes())
    run(clone, "git", "init")
    commit(clone)
    wheel = wheel_from(clone, home / "built")
    wheel_from(f"git+{clone.as_uri()}", home / "git")
    shutil.rmtree(clone)
    run(home, sys.executable, "-m", "venv", "--without-pip", ".venv")
    pip = [sys.executable, "-m", "pip", "--python", tools / "python"]
    run(home, *pip, "install", "--no-deps", "--no-index", wheel)
    write(next(home.glob(".venv/lib/*/site-packages")) / "lent.pth", sysconfig.get_path("purelib"))
    for name in ("dvc", "mlflow", "uvicorn"):
        write(tools / name, f'#!/bin/sh\nexec python -m {name} "$@"\n').chmod(0o755)

    shutil.copytree(tiny_corpus(), home / "corpus")
    simulate(home / "other", Simulation(patients=2, recording_s=120, seed=9), ALONE)
    new = (
        home / "other" / next(entry.path for entry in read(home / "other").entries if entry.events)
    )
    shutil.copy(new, home / "new.edf")
    small = small_params({"band-power": TREES})
    shrink = f"import helpers, pathlib; helpers.set_params(pathlib.Path.home() / 'study', {small})"
    write(home / "shrink.py", f"import sys; sys.path.append({str(ROOT / 'tests')!r}); {shrink}")
    # The default experiments would take minutes, so they are made small as the project is made.
    preamble = 'ictal() { command ictal "$@"; [ "$1" != init ] || python ~/shrink.py; }'
    follow("README.md", home, home, environment(home), preamble)

    root, labels = home / "study", new.with_name(new.name.replace("_eeg.edf", "_events.tsv"))
    shutil.copy(new, root / "night1.edf")
    shutil.copy(labels, root / "night1_events.tsv")
    write(root / ".git/info/exclude", "*.edf\n")
    return home


@pytest.fixture
def user(tmp_path):
    """The user, in a copy of the README's project."""
    home = after_the_readme()
    root = copy_project(home / "study", tmp_path / HOME / "study")
    return SimpleNamespace(
        home=home, root=root, follow=lambda page: follow(page, root, home, environment(home))
    )


def assert_has_a_seizure(file):
    events = pd.read_csv(file, sep="\t")
    assert list(events)[:3] == ["onset", "duration", "eventType"]
    assert events["eventType"].str.startswith("sz").any()


def assert_scores_each_second(file):
    scores = pd.read_csv(file, sep="\t")
    assert scores["onset"].tolist() == list(range(120))
    assert scores["score"].between(0, 1).all()


@pytest.mark.slow
def test_the_readme_leads_to_a_report_and_a_reviewed_detection(user):
    assert "Champion:</strong> v1 (band-power)" in (user.root / "reports/index.html").read_text()
    assert_has_a_seizure(user.root / "found/new_events.tsv")
    assert VIEWER in (user.root / "new_review.html").read_text()
    assert (user.root / "lib").resolve().is_relative_to(user.home / ".venv")


@pytest.mark.slow
def test_a_git_address_gives_the_same_package(user):
    def contents(folder):
        with zipfile.ZipFile(next((user.home / folder).glob("*.whl"))) as archive:
            return {name: archive.read(name) for name in archive.namelist()}

    assert contents("built") == contents("git")


def test_every_import_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["cluster"], *extras["lsl"], *extras["onnx"]]
    declared = {re.match(r"[\w.-]+", line)[0] for line in declared}
    declared |= {"alembic", "sqlalchemy", "dask", "pydantic-core"}  # Inseparable from declared ones
    owners, imported = importlib.metadata.packages_distributions(), set()
    for file in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                name = getattr(node, "module", None) or node.names[0].name
                imported.add(name.partition(".")[0])
    for name in imported - {"ictal", *sys.stdlib_module_names}:
        assert {owner.lower().replace("_", "-") for owner in owners[name]} & declared, name


@pytest.mark.slow
def test_the_report_and_the_review(user):
    user.follow("docs/report.md")
    assert "This file holds patients" in (user.root / "build/report_with_signal.html").read_text()
    assert "labelled sz" in (user.root / "pages/night1_review.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("page", "out"), [("python", "found"), ("live", "live")])
def test_a_page_detects(user, page, out):
    user.follow(f"docs/{page}.md")
    assert_has_a_seizure(user.root / out / "night1_events.tsv")
    assert_scores_each_second(user.root / out / "night1_scores.tsv")


@pytest.mark.slow
def test_deploying(tmp_path):
    (tmp_path / "night1.edf").symlink_to(night_with_seizures())
    assert "'name': 'threshold', 'value': 0." in follow("docs/deploying.md", tmp_path, tmp_path, {})
    assert_has_a_seizure(tmp_path / "found/night1_events.tsv")
    assert (tmp_path / "our-detector/Dockerfile").is_file()


@pytest.mark.slow
def test_scoring_any_tool(user):
    found = (user.root / "found/new_events.tsv").rename(user.root / "found/night1_events.tsv")
    for folder, file in (("reference", user.root / found.name), ("other-tool", found)):
        write(user.root / folder / found.name, file.read_text())
    assert '"method": "taes"' in user.follow("docs/evaluation.md")


@pytest.mark.slow
def test_an_experiment_under_dvc_exp_is_logged_but_only_a_person_promotes_it(user):
    ledger, before = ledger_of(user.root), len(logged(user.root))
    printed = user.follow("docs/experiments.md")
    own = {f"{stage}@band-power" for stage in ("tune", "train", "evaluate")}
    assert set(re.findall(r"Running stage '(?!list@)(.+)'", printed)) == own | {
        "promote",
        "report",
        "page",
    }
    assert "band-power.cv.auroc" in printed
    assert (ledger_of(user.root), len(logged(user.root))) == (ledger, before + 4)
    assert "data/" not in run(user.root, "git", "log", "--all", "--name-only").stdout
    ictal.promote(project=user.root)  # What was tried becomes v2.
    user.follow("docs/registry.md")
    assert ictal.versions(project=user.root)[0]["decisions"][-1]["reason"] == "v2 misses absences"


@pytest.mark.slow
def test_an_untidy_export_comes_to_a_clean_inspect(tmp_path):
    def edf(name, *notes, **options):
        options = {"labels": TEN_TWENTY[:17], "seconds": 40, "notes": notes} | options
        write_edf(tmp_path / "export" / name, **options)

    edf("2023/P01/night1.edf", (5, None, "Anfallsbeginn"), (30, None, "Ende"), (35, 1, "nurse"))
    edf("2024/P_01/night1.edf", (4, 20, "Typical spell"))
    edf("2023/P02/night1.edf", (3, 30, "Seizure"), unit="", signals=eeg_like(17, 4000) // 30)
    edf("2023/P03/part1.edf", (10, None, "Sz start"))
    edf("2023/P03/part2.edf", (20, None, "Sz end"), start="01.01.00 00.00.40")
    edf("2024/P04/night1.edf", (2, 9, "Seizure"), labels=[f"EEG {n:02}" for n in range(1, 18)])
    edf("2024/P05/night1.edf", (6, None, "Seizure onset"))
    for name in ("2024/P05/night1.xml", "2024/P06/study.e", "old.zip"):
        write(tmp_path / "export" / name, "filler")
    assert ictal.inspect(tmp_path / "export")["patients"] == 2
    follow("docs/exports.md", tmp_path, tmp_path, {})
    found = ictal.inspect(tmp_path / "export")
    assert (found["patients"], found["seizures"]) == (5, 7)
    assert {problem["severity"] for problem in found["problems"]} == {"note"}


@pytest.mark.slow
def test_tailoring(tmp_path):
    (tmp_path / "corpus").symlink_to(patient := min(tiny_corpus().glob("sub-*")))
    (tmp_path / "patient").symlink_to(patient)
    for words in re.findall(
        r"(?m)^ictal (.*)", "".join(text for _, text in blocks("docs/tailoring.md"))
    ):
        call_ictal(tmp_path, *words.replace("/path/to/", "").split())
    assert {file.parent.name for file in tmp_path.glob("*/detector.json")} == {
        "calibrated",
        "sensitive",
        "adapted",
    }


@pytest.mark.slow
def test_classifying(user):
    user.follow("docs/classifying.md")
    assert "seizureClass" in (user.root / "classified/night1_events.tsv").read_text()


@pytest.mark.slow
def test_a_users_own_model_is_trained_tuned_served_and_kept_with_its_code(user, tmp_path):
    printed = user.follow("docs/extending.md")
    assert re.search(r"detection@champion is v\d+ \(tiny\)", printed)
    assert re.search(r"\{'onset': 0.0, 'duration': 1.0, 'score': [\d.e-]+, 'event'", printed)
    trained = read_json(user.root / "build/models/tiny/training.json")
    assert [trial["state"] for trial in trained["tuning"]["trials"]] == ["complete"] * 2
    assert read_json(user.root / "build/split.json")["test"][0][:6] == "other/"
    assert (user.root / "build/models/own/plugins/_maths.py").is_file()
    assert "'takes extreme logits'" in printed

    def detect(folder, model, status):
        command = ["detect", user.root / "night1.edf", "--out", tmp_path, "--model", model]
        return call_ictal(folder, *command, status=status).stderr

    # A version keeps its code, and a bundle's path brings none.
    write(user.root / "plugins/tiny.py", "import ictal\n1 / 0\n")
    detect(user.root, "detection@champion", 0)
    assert "tiny.py, line 2, raised ZeroDivisionError" in detect(user.root, "build/models/tiny", 2)
    assert "unknown model 'tiny'" in detect(tmp_path, user.root / "build/models/tiny", 2)


@pytest.mark.parametrize("page", PAGES)
def test_params_in_the_manual_are_valid_and_its_links_lead_somewhere(page, tmp_path):
    yaml = YAML(typ="safe", pure=True)
    params, plugins = yaml.load(ROOT / "params.yaml"), write_plugins(page, tmp_path)
    for language, text in blocks(page):
        if text.startswith("# export/ictal.yaml"):
            CorpusSettings.parse(yaml.load(text), page)
        elif language == "yaml":
            Params.parse(params := merged(params, yaml.load(text)), page, plugins)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text()):
        file = (ROOT / page).parent / (target or Path(page).name)
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
