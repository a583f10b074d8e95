"""The manual, followed in a new environment with ictal from a wheel. The pages share one project.

The environment borrows this one's libraries, since installing them again would take minutes.
"""

import ast
import importlib.metadata
import json
import os
import re
import shutil
import sys
import sysconfig
import tomllib
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import ALONE, ROOT, TREES, commit, read, run, write
from manual import blocks, follow, merged
from ruamel.yaml import YAML

import ictal
from ictal.corpora.simulator.corpus import Simulation, simulate
from ictal.pipeline.params import Params

PAGES = ["README.md", *(f"docs/{path.name}" for path in sorted((ROOT / "docs").glob("*.md")))]
SMALL = {"experiments": {"band-power": TREES}, "split.folds": 3, "compute": {"jobs": 1}}


def wheel_from(source, folder):
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    run(folder.parent, sys.executable, "-m", "pip", "wheel", *options, "-w", folder, source)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def user(corpus, tmp_path_factory):
    home = tmp_path_factory.mktemp("manual") / "Zoë at hôme"
    clone, tools = home / "ictal", home / ".venv/bin"
    listed = run(ROOT, "git", "ls-files", "--cached", "--others", "--exclude-standard").stdout
    for name in filter(lambda name: (ROOT / name).is_file(), listed.splitlines()):
        write(clone / name, (ROOT / name).read_bytes())
    run(clone, "git", "init")
    commit(clone)
    wheels = [wheel_from(clone, home / "built"), wheel_from(f"git+{clone.as_uri()}", home / "git")]
    shutil.rmtree(clone)
    run(home, sys.executable, "-m", "venv", "--without-pip", ".venv")
    pip = [sys.executable, "-m", "pip", "--python", tools / "python"]
    run(home, *pip, "install", "--no-deps", "--no-index", wheels[0])
    write(next(home.glob(".venv/lib/*/site-packages")) / "lent.pth", sysconfig.get_path("purelib"))
    for name in ("dvc", "mlflow", "uvicorn"):
        write(tools / name, f'#!/bin/sh\nexec python -m {name} "$@"\n').chmod(0o755)

    shutil.copytree(corpus, home / "corpus")
    simulate(home / "other", Simulation(patients=2, recording_s=120, seed=9), ALONE)
    new = (
        home / "other" / next(entry.path for entry in read(home / "other").entries if entry.events)
    )
    shutil.copy(new, home / "new.edf")
    env = {"HOME": str(home), "PATH": f"{tools}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": ""}
    shrink = f"import helpers, pathlib; helpers.set_params(pathlib.Path.home() / 'study', {SMALL})"
    write(home / "shrink.py", f"import sys; sys.path.append({str(ROOT / 'tests')!r}); {shrink}")
    # The default experiments would take minutes, so they are made small as the project is made.
    preamble = 'ictal() { command ictal "$@"; [ "$1" != init ] || python ~/shrink.py; }'
    follow("README.md", home, home, env, preamble)

    root, labels = home / "study", new.with_name(new.name.replace("_eeg.edf", "_events.tsv"))
    shutil.copy(new, root / "night1.edf")
    shutil.copy(labels, root / "night1_events.tsv")
    write(root / ".git/info/exclude", "*.edf\n")
    return SimpleNamespace(
        home=home, root=root, wheels=wheels, follow=lambda page: follow(page, root, home, env)
    )


def test_the_readme_leads_to_a_report_and_a_reviewed_detection(user):
    for name in ("reports/index.html", "found/new_events.tsv", "new_review.html"):
        assert (user.root / name).stat().st_size
    assert (user.root / "lib").resolve().is_relative_to(user.home / ".venv")


def test_a_git_address_gives_the_same_package(user):
    def contents(wheel):
        with zipfile.ZipFile(wheel) as archive:
            return {name: archive.read(name) for name in archive.namelist()}

    built, cloned = map(contents, user.wheels)
    assert built == cloned


def test_every_import_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = [*project["dependencies"], *project["optional-dependencies"]["cluster"]]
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


@pytest.mark.parametrize(
    ("page", "made"),
    [
        ("report", ["build/report_with_signal.html", "pages/night1_review.html"]),
        ("python", ["found/night1_scores.tsv"]),
        ("live", ["live/night1_scores.tsv"]),
    ],
)
def test_a_page_makes_its_files(user, page, made):
    user.follow(f"docs/{page}.md")
    assert all((user.root / name).stat().st_size for name in made)


def test_scoring_any_tool(user):
    for folder, source in (("reference", "."), ("other-tool", "live")):
        write(
            user.root / folder / "night1_events.tsv",
            (user.root / source / "night1_events.tsv").read_text(),
        )
    (user.root / "found/new_events.tsv").unlink()
    assert '"method": "taes"' in user.follow("docs/evaluation.md")


def test_experiments_the_registry_and_the_gate(user):
    assert "band-power.cv.auroc" in user.follow("docs/experiments.md")
    ictal.promote(project=user.root)  # What was tried becomes v2.
    user.follow("docs/registry.md")
    ledger = json.loads((user.root / "registry/ledger.json").read_text())
    assert ledger["tasks"]["detection"]["decisions"][-1]["reason"] == "v2 misses absences"


def test_classifying(user):
    params = (user.root / "params.yaml").read_text()
    user.follow("docs/classifying.md")
    write(user.root / "params.yaml", params)  # Or the next page would train it again.
    assert "seizureClass" in (user.root / "diary/night1_events.tsv").read_text()


def test_a_users_own_model_is_trained_tuned_and_served(user):
    printed = user.follow("docs/extending.md")
    assert re.search(r"detection@champion is v\d+ \(tiny\)", printed)
    assert re.search(r"\{'onset': 0.0, 'duration': 1.0, 'score': 0.\d+, 'event'", printed)
    trained = json.loads((user.root / "build/models/tiny/training.json").read_text())
    assert [trial["state"] for trial in trained["tuning"]["trials"]] == ["complete"] * 2
    assert json.loads((user.root / "build/split.json").read_text())["test"][0][:6] == "other/"


def test_a_version_keeps_its_code_and_a_bundles_path_brings_none(user, tmp_path):
    def detect(folder, model, status):
        command = ["detect", user.root / "night1.edf", "--out", tmp_path, "--model", model]
        return run(folder, "ictal", *command, status=status).stderr

    write(user.root / "plugins/tiny.py", "import ictal\n1 / 0\n")
    detect(user.root, "detection@champion", 0)
    assert "tiny.py, line 2, raised ZeroDivisionError" in detect(user.root, "build/models/tiny", 2)
    assert "unknown model 'tiny'" in detect(tmp_path, user.root / "build/models/tiny", 2)


@pytest.mark.parametrize("page", PAGES)
def test_params_in_the_manual_are_valid_and_its_links_lead_somewhere(page):
    yaml = YAML(typ="safe", pure=True)
    params = yaml.load(ROOT / "params.yaml")
    for language, text in blocks(page):
        if language == "yaml" and "model: tiny" not in text:
            Params.parse(params := merged(params, yaml.load(text)), page)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text()):
        file = (ROOT / page).parent / (target or Path(page).name)
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
