"""`ictal upgrade`, mostly on the projects that release 0.1 made."""

import codecs
import re
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, run, write
from ruamel.yaml import YAML

import ictal
from ictal import IctalError
from ictal.api import template

STORED = ROOT / "tests/stored/release-0.1"
WORKFLOW, VERSION = ".github/workflows/gate.yml", ".ictal-template"
OLD_DEPS = "deps: [build/dataset, constraints.txt,\n"
NEW_DEPS = "deps: [build/dataset, constraints.txt, plugins,\n"
OWN_STAGE = "  # Ours.\n  export:\n    cmd: python export.py\n\n"


def released(root, name="project"):
    shutil.copytree(STORED / name, root)
    (root / "_gitignore").rename(root / ".gitignore")
    (root / "lib").symlink_to(Path(ictal.__file__).parent)
    return root


def at_version(root, version, **options):
    """A project with the pipeline files of an earlier template."""
    released(root)
    for name in template.current():
        (root / name).unlink(missing_ok=True)
    (root / "plugins/tiny.py").unlink()
    (root / "plugins").rmdir()
    for name, text in files_of(template.history()[version - 1], **options).items():
        write(root / name, text)
    if version > 13:
        write(root / VERSION, f"version: {version}\n")
    return root


def files_of(version, study=False, mode="reproduce"):
    return template.for_project(version, study=study, mode=mode)


def contents(root):
    files = (file for file in root.rglob("*") if file.is_file())
    return {file.relative_to(root).as_posix(): file.read_bytes() for file in files}


def replace(file, old, new):
    text = file.read_bytes().decode()
    assert old in text
    write(file, text.replace(old, new, 1))


def stages(root):
    return YAML(typ="safe").load(root / "dvc.yaml")["stages"]


def assert_up_to_date(root, **options):
    expected = files_of(template.current(), **options)
    assert {name: (root / name).read_text() for name in expected} == expected


def refusal(root, match):
    before = contents(root)
    for dry_run in (True, False):
        with pytest.raises(IctalError, match=match) as caught:
            ictal.upgrade(project=root, dry_run=dry_run)
    assert contents(root) == before
    return str(caught.value)


@pytest.fixture
def root(tmp_path):
    return released(tmp_path / "project")


@pytest.fixture
def next_template(tmp_path, monkeypatch):
    """Return a function that changes the template and records it, as `make template` does."""
    files = template.current()
    monkeypatch.setattr(template, "_HISTORY", Path(shutil.copy(template._HISTORY, tmp_path)))
    monkeypatch.setattr(template, "current", lambda: dict(files))

    def change(name, old, new):
        assert old in files.get(name, "")
        files[name] = files.get(name, "").replace(old, new, 1)
        template.record(files)

    return change


def test_the_history_ends_with_todays_template():
    assert template.history()[-1] == template.current(), "Run `make template`."


@pytest.mark.parametrize(
    ("name", "options"), [("project", {}), ("study", {"study": True, "mode": "committed"})]
)
def test_a_released_project_gets_todays_files_and_nothing_else_changes(name, options, tmp_path):
    root = released(tmp_path / name, name)
    before, began_with = contents(root), files_of(template.history()[12], **options)
    assert {name: before[name].decode() for name in began_with} == began_with
    assert f"+      {NEW_DEPS}" in ictal.upgrade(project=root / "stages")
    assert_up_to_date(root, **options)
    after = contents(root)
    changed = {name for name in before | after if before.get(name) != after.get(name)}
    assert changed <= {*template.current(), VERSION, ".github/ictal-source.txt"}
    assert ictal.upgrade(project=root) == ""
    assert contents(root) == after


@pytest.mark.parametrize("version", range(1, len(template.history()) + 1))
def test_every_earlier_template_is_upgraded_around_a_users_edits(version, tmp_path):
    options = {"study": version >= 6 and version % 2 == 0, "mode": "committed"}
    root = at_version(tmp_path / "project", version, **options)
    edits = [
        ("dvc.yaml", "plots:\n", f"{OWN_STAGE}plots:\n"),
        (".gitignore", "__pycache__/\n", "secret\n\n__pycache__/\n"),
        (".gitignore", "/lib\n", "/lib\n*.edf\n"),
        (WORKFLOW, "ubuntu-latest", "self-hosted"),
    ]
    for name, old, new in edits:
        replace(root / name, old, new)
    ictal.upgrade(project=root)
    for name, old, new in edits:
        replace(root / name, new, old)
    assert_up_to_date(root, **options)


def test_a_project_that_was_upgraded_in_part_by_copying_gets_the_rest(tmp_path):
    root = at_version(tmp_path / "project", 6)
    shutil.copytree(STORED / "project/stages", root / "stages", dirs_exist_ok=True)
    for name in ("dvc.yaml", "constraints.txt"):
        shutil.copy(STORED / "project" / name, root)
    ictal.upgrade(project=root)
    assert_up_to_date(root)


def test_a_new_project_is_up_to_date_and_gets_a_later_change(tmp_path, next_template):
    root = ictal.init(tmp_path / "new")
    assert VERSION in run(root, "git", "ls-files").stdout.split()
    assert ictal.upgrade(project=root) == ""
    next_template("stages/export.py", "", "print()\n")
    next_template(".gitignore", "/dist/\n", "/exports/\n")
    ictal.upgrade(project=root)
    assert_up_to_date(root)
    assert (root / "stages/export.py").read_text() == "print()\n"


def test_a_dry_run_prints_the_diff_and_writes_nothing(root):
    (root / "lib").unlink()
    before = contents(root)
    printed = run(root, "ictal", "upgrade", "--dry-run").stdout
    assert f"-      {OLD_DEPS}+      {NEW_DEPS}" in printed
    assert contents(root) == before
    assert not (root / "lib").is_symlink()
    assert ictal.upgrade(project=root) == printed
    assert (root / "lib").resolve() == Path(ictal.__file__).resolve().parent


def test_edits_on_the_neighbouring_lines_are_kept(root):
    replace(root / "dvc.yaml", "python stages/featurize.py", "nice python stages/featurize.py")
    replace(root / "dvc.yaml", "stages/featurize.py, lib", "ours.txt, stages/featurize.py, lib")
    ictal.upgrade(project=root)
    stage = stages(root)["featurize"]["do"]
    assert stage["cmd"].startswith("nice ")
    assert stage["deps"][2:4] == ["plugins", "ours.txt"]


def test_line_endings_a_bom_other_encodings_permissions_and_links_are_kept(tmp_path):
    root = at_version(tmp_path / "project", 10)
    pipeline, ignored, kept = root / "dvc.yaml", root / ".gitignore", tmp_path / "shared.txt"

    def windows(text):
        return codecs.BOM_UTF8 + text.replace("\n", "\r\n").rstrip().encode()

    write(pipeline, windows(pipeline.read_text())).chmod(0o640)
    rules = "# Zoë's\r\n<<<<<<< odd\r\n\n".encode("cp1252")
    write(ignored, rules + ignored.read_bytes())
    (root / "constraints.txt").rename(kept)
    (root / "constraints.txt").symlink_to(kept)
    ictal.upgrade(project=root)
    expected = files_of(template.current())
    assert pipeline.read_bytes() == windows(expected["dvc.yaml"])
    assert pipeline.stat().st_mode & 0o777 == 0o640
    assert ignored.read_bytes() == rules + expected[".gitignore"].encode()
    assert kept.read_text() == expected["constraints.txt"]
    assert ictal.upgrade(project=root) == ""


def test_a_deleted_stage_and_workflow_stay_deleted(root, next_template, capsys):
    text = (root / "dvc.yaml").read_text()
    replace(root / "dvc.yaml", text[text.index("  page:\n") : text.index("plots:\n")], "")
    for name in ("stages/page.py", WORKFLOW):
        (root / name).unlink()
    next_template("dvc.yaml", "python stages/page.py", "python -O stages/page.py")
    ictal.upgrade(project=root)
    assert "page" not in stages(root)
    assert "plugins" in stages(root)["featurize"]["do"]["deps"]
    assert not {"stages/page.py", WORKFLOW} & contents(root).keys()
    said = capsys.readouterr().err
    assert "has no stage page" in said
    assert f"{WORKFLOW} was deleted" in said


def test_a_deleted_folder_comes_back_if_the_pipeline_needs_it(root):
    shutil.rmtree(root / "plugins")
    ictal.upgrade(project=root)
    assert_up_to_date(root)


def test_a_conflict_is_shown_and_the_advice_gets_past_it(tmp_path):
    root = at_version(tmp_path / "project", 10)
    replace(root / "dvc.yaml", OLD_DEPS, OLD_DEPS.replace(",\n", ", ours.txt,\n"))
    message = refusal(root, "Your edits to dvc.yaml conflict")
    assert all(line in message for line in (OLD_DEPS, NEW_DEPS, "constraints.txt, ours.txt,\n"))
    yours, theirs = (
        "".join(line.removeprefix("    | ") for line in shown.splitlines(keepends=True))
        for shown in re.search(r"You have:\n(.*?)  The.*?\n(.*?\n)\n", message, re.S).groups()
    )
    replace(root / "dvc.yaml", yours, theirs.replace("plugins,", "plugins, ours.txt,"))
    run(root, "sh", "-c", message.splitlines()[-1])
    ictal.upgrade(project=root)
    assert ictal.upgrade(project=root) == ""
    assert "resolved" not in (root / VERSION).read_text()
    replace(root / "dvc.yaml", " ours.txt,", "")
    assert_up_to_date(root)


def test_a_merge_that_is_not_valid_yaml_is_a_conflict(tmp_path):
    root = at_version(tmp_path / "project", 10)
    replace(root / "dvc.yaml", "  split:\n", "  page:\n    cmd: python pager.py\n\n  split:\n")
    assert "+  page:" in refusal(root, 'Once merged.*duplicate key "page"')
    replace(root / "dvc.yaml", "  page:\n", "  pager:\n")
    ictal.upgrade(project=root)
    assert {"page", "pager"} <= stages(root).keys()


def test_a_users_file_is_not_replaced_by_a_new_one_of_that_name(tmp_path):
    root = at_version(tmp_path / "project", 10)
    write(root / "stages/page.py", "print('ours')\n")
    refusal(root, "Your edits to stages/page.py conflict")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (VERSION, "version: 9999\n", "A newer ictal"),
        (VERSION, "version: 0\n", "line 1: found 'version: 0'"),
        (VERSION, "version: 13\nresolved: dvc.yml\n", "line 2.*Did you mean 'dvc.yaml'"),
        ("dvc.yaml", "stages:\n\tsplit:\n", "dvc.yaml, line 2 is not valid YAML"),
        ("dvc.yaml", "", "has no `stages`"),
        (".gitignore", "secret\n".encode("utf-16"), "not text in UTF-8"),
        ("lib", "ours", "in the way of a link"),
    ],
)
def test_a_project_that_cannot_be_upgraded_is_left_alone(name, text, message, root):
    (root / name).unlink(missing_ok=True)
    write(root / name, text)
    before = contents(root)
    with pytest.raises(IctalError, match=message):
        ictal.upgrade(project=root)
    assert contents(root) == before


def test_a_file_that_cannot_be_written_leaves_the_others_as_they_were(tmp_path):
    root = at_version(tmp_path / "project", 10)
    write(root / "plugins", "a file where the folder belongs")
    before = contents(root)
    with pytest.raises(OSError, match="plugins"):
        ictal.upgrade(project=root)
    assert contents(root) == before


def test_ictals_own_repository_is_left_alone(root):
    write(root / "src/ictal/__init__.py", "")
    before = contents(root)
    assert ictal.upgrade(project=root) == ""
    assert contents(root) == before
