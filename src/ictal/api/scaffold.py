"""Making a project, and linking a clone of one to the code and the data."""

import re
import shutil
import tempfile
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from ictal.api import template
from ictal.api.arguments import Paths, as_paths
from ictal.api.fitting import bears_detection, fit_experiments, point_at
from ictal.api.study_fitting import fit_study
from ictal.core.digest import PACKAGE
from ictal.core.errors import IctalError, some
from ictal.core.progress import say
from ictal.core.tools import ToolError, dvc, git
from ictal.experiments.studies.grid import merged
from ictal.experiments.studies.papers import read_paper
from ictal.pipeline.project import Project


def init(
    directory: str | PathLike[str],
    *,
    data: Paths = (),
    test: Paths = (),
    study: str | None = None,
    full: bool = False,
) -> Path:
    """Make a git and DVC project that is ready for `dvc repro`, and return its folder.

    In a project that exists, only the links to the code and the data are made.

    Parameters
    ----------
    data
        The folders of the corpora to train on. With none, the corpus is simulated.
    test
        The folders of corpora whose patients are all test patients.
    study
        A paper to repeat in place of the default experiments, scaled down and fitted to the data.
    full
        Give the study the paper's own settings, which need a GPU.
    """
    project = Project(Path(directory).expanduser().resolve())
    given = [(path, "train") for path in as_paths(data)] + [
        (path, "test") for path in as_paths(test)
    ]
    _check_folders(project.root, [path for path, _ in given])
    corpora = _named(given)
    if full and study is None:
        raise IctalError("--full goes with a study. Give --study as well.")
    if project.exists:
        if study is not None and not (project.params.study and project.params.study.paper == study):
            raise IctalError(f"{project.root} is a project already. Give the study a new folder.")
        if study is not None:
            say("The project has this study already, so params.yaml is left as it is.")
        _relink(project, corpora)
        return project.root
    if given and all(role == "test" for _, role in given):
        raise IctalError("A test corpus needs a corpus to train on. Give --data as well.")
    params = _params(corpora, study, full)
    with tempfile.TemporaryDirectory() as scratch:
        template.write_project(Path(scratch), params)
        files = [path.relative_to(scratch) for path in Path(scratch).rglob("*") if path.is_file()]
        spared = [Path("README.md"), Path(".gitignore")]
        clashes = [file for file in files if (project.root / file).exists() and file not in spared]
        clashes += [
            Path(path.name) for path in (project.code, project.data, project.build) if path.exists()
        ]
        if clashes:
            raise IctalError(f"{project.root} already holds {some(clashes)}. Give a new folder.")
        _merge(Path(scratch), project.root)
    fresh = not (project.root / ".git").exists()
    if fresh:
        git(project.root, "init", "--initial-branch=main")
    if not (project.root / ".dvc").is_dir():
        dvc(project.root, "init")
    for key in ("core.analytics", "core.check_update"):
        dvc(project.root, "config", key, "false")
    _relink(project, corpora)
    if fresh:
        _first_commit(project.root, [*map(str, files), ".dvc"])
    say(f"Made {project.root}. Run `dvc repro` there.")
    return project.root


def _params(corpora: Mapping[str, tuple[Path, str]], study: str | None, full: bool) -> Any:
    params, paper = template.default_params(), None if study is None else read_paper(study)
    records = point_at(params, corpora) if corpora else []
    if paper:
        blocks = paper["full"] if full else merged(paper["full"], paper["reduced"])
        keep = paper.get("keeps", [])
        if corpora:
            fit_study(blocks, records)
            keep = keep if not keep or bears_detection(records) else []
        elif "preset" in paper:
            params["simulate"]["simulated"]["preset"] = paper["preset"]
        template.set_study(params, blocks, keep)
    elif corpora:
        fit_experiments(params, records)
    return params


def _check_folders(root: Path, folders: list[Path]) -> None:
    for at, folder in enumerate(folders):
        if not folder.is_dir():
            raise IctalError(f"{folder} is not a folder. Give the folder that holds the corpus.")
        if root.is_relative_to(folder.resolve()):
            raise IctalError(f"The project would lie inside the corpus {folder}. Put it elsewhere.")
        for other in folders[:at]:
            pair = sorted([folder.resolve(), other.resolve()])
            if pair[1].is_relative_to(pair[0]):
                raise IctalError(f"{folder} and {other} hold the same recordings. Give each once.")


def _named(given: list[tuple[Path, str]]) -> dict[str, tuple[Path, str]]:
    """Name each corpus after its folder."""
    named: dict[str, tuple[Path, str]] = {}
    for folder, role in given:
        plain = unicodedata.normalize("NFKD", folder.name).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^A-Za-z0-9_]+", "-", plain).strip("-")
        stem = stem if stem[:1].isalpha() else f"corpus-{stem}".strip("-")
        options = (stem, *(f"{stem}-{number}" for number in range(2, len(given) + 1)))
        taken = {name.lower() for name in named}
        named[next(name for name in options if name.lower() not in taken)] = (folder, role)
    return named


def _merge(draft: Path, root: Path) -> None:
    """Copy a new project in, keeping the user's own README and ignore rules."""
    if (root / "README.md").exists():
        (draft / "README.md").unlink()
    if (root / ".gitignore").exists():
        rules = [(folder / ".gitignore").read_bytes() for folder in (root, draft)]
        (draft / ".gitignore").write_bytes(b"\n".join(rules))
    root.mkdir(parents=True, exist_ok=True)
    for entry in draft.iterdir():
        if entry.is_dir():
            shutil.copytree(entry, root / entry.name, dirs_exist_ok=True)
        else:
            shutil.copyfile(entry, root / entry.name)


def _relink(project: Project, corpora: Mapping[str, tuple[Path, str]]) -> None:
    listed = {n: c for n, c in project.params.corpora.items() if n not in project.params.simulate}
    links = {}
    for name, (folder, role) in corpora.items():
        # A corpus that has moved may have another name. If only one is adrift, it is that one.
        adrift = [
            other
            for other, settings in listed.items()
            if settings.role == role
            and other not in corpora
            and not (project.data / other).exists()
        ]
        if name not in listed and (len(adrift) != 1 or project.data / adrift[0] in links):
            raise IctalError(
                f"{project.root} is a project already, and params.yaml has no corpus {name!r}. Add "
                f"`{name}: {{role: {role}}}` under corpora and run this again, or use a new folder."
            )
        if name in listed and role == "test" and listed[name].role != "test":
            raise IctalError(
                f"params.yaml trains on {name!r}. Set corpora.{name}.role to test first."
            )
        links[project.data / (name if name in listed else adrift[0])] = folder.resolve()
    if not project.links_running_code:
        links[project.code] = PACKAGE
    for link, target in links.items():
        _link(link, target)
    if unlinked := [name for name in listed if not (project.data / name).exists()]:
        say(f"No data is linked for {some(unlinked)}. To train, run `ictal init . --data PATH`.")


def _link(link: Path, target: Path) -> None:
    if link.resolve() == target:
        return
    if link.exists() and not link.is_symlink():
        raise IctalError(f"{link} is in the way of a link to {target}. Move it elsewhere.")
    link.parent.mkdir(exist_ok=True)
    link.unlink(missing_ok=True)
    link.symlink_to(target, target_is_directory=True)


def _first_commit(root: Path, files: list[str]) -> None:
    """`dvc exp` and the gate both need a commit to start from."""
    git(root, "add", "--", *files)
    identity = []
    for key, stand_in in (("user.name", "ictal init"), ("user.email", "ictal@localhost")):
        try:
            git(root, "config", key)
        except ToolError:
            identity += ["-c", f"{key}={stand_in}"]
    with suppress(ToolError):  # A hook or a signing key may refuse. The files are staged anyway.
        git(root, *identity, "commit", "--message", "Start an ictal project")
