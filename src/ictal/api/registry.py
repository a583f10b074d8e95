"""The registry's commands, and the gate on a project's git history."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any, TypedDict

from ictal.api.corpora import corpus_name
from ictal.api.models import find_bundle
from ictal.core.files import parse_yaml, read_text
from ictal.core.messages import IctalError, say, some
from ictal.core.tools import ToolError, dvc, git, git_commit
from ictal.detector.archive import SUFFIX, bundle_at
from ictal.experiments.registry.gate import Baseline, judge
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.registry.promotion import appoint, roll_back
from ictal.experiments.saved import SavedBundle
from ictal.pipeline.cards import write_cards
from ictal.pipeline.champions import choose_champions
from ictal.pipeline.parents import parent_digests
from ictal.pipeline.project import Project
from ictal.pipeline.registering import register_bundle
from ictal.pipeline.reporting import attach_report, publish_report
from ictal.pipeline.tracking import log_to_mlflow, tracker_of
from ictal.report.summary import gate_markdown
from ictal.scoring.results import RunResults
from ictal.scoring.tasks import TASKS

_NO_REASON = "no reason was given"
_DEFAULT_TASK = "detection"
_UNWATCHED = {"promote", "page"}  # These stages follow the results, and have no part in them.


class VersionInfo(TypedDict):
    """One item of what `versions` returns."""

    version: int
    name: str
    experiment: str
    champion: bool
    metric: str
    value: float | None
    data: str
    decisions: list[dict[str, str]]


def versions(*, task: str = _DEFAULT_TASK, project: str | PathLike[str] = ".") -> list[VersionInfo]:
    """List a task's registered versions, oldest first.

    Parameters
    ----------
    task
        The task whose versions are listed.
    project
        The project's folder, or any folder within it.

    Returns
    -------
    list of dict
        Each has the `version` number, its `name`, its `experiment`, whether it is the `champion`,
        the task's primary `metric` with its cross-validated `value`, the `data` behind that, and
        the ledger's `decisions` about it. The name is such as `v3`, or longer if merged branches
        both gave out that number. A decision has an `action`, who it was made `by`, and a `reason`.
    """
    history = _registry(Project.find(project), task).history
    return [
        {
            "version": version.number,
            "name": history.name_of(version),
            "experiment": version.experiment,
            "champion": version == history.champion,
            "metric": version.metric,
            "value": version.value,
            "data": version.data,
            "decisions": [
                decision.model_dump(include={"action", "by", "reason"})
                for decision in history.decisions_on(version)
            ],
        }
        for version in history.distinct
    ]


def register(
    bundle: str | PathLike[str], *, name: str | None = None, project: str | PathLike[str] = "."
) -> str:
    """Give a version to a bundle from outside the pipeline, such as one that `calibrate` wrote.

    It is scored on the project's patients as it is. A calibrated copy of a registered version keeps
    that version's cross-validation. It becomes the champion only if you `promote` it.

    Parameters
    ----------
    bundle
        The bundle's folder, or "pretrained".
    name
        What the registry calls it. The default is the folder's name.
    project
        The project's folder, or any folder within it.

    Returns
    -------
    str
        Its name for `load_detector`, such as "detection@v4".

    Raises
    ------
    IctalError
        If the bundle is damaged, or cannot be scored on the project's patients.
    """
    home, found = Project.find(project), find_bundle(bundle, project)
    saved, own = (
        SavedBundle.at(found.folder, found.plugins),
        name or Path(found.name).resolve().name.removesuffix(SUFFIX),
    )
    label = corpus_name(Path(own), ()).removeprefix("corpus-") or "bundle"
    if label in home.params.candidates:
        raise IctalError(f"An experiment is called {label} too. Give the bundle another --name.")
    version, registry = register_bundle(home, saved, label), home.registry(saved.manifest.task)
    say(f"{found.name} is {registry.history.describe(version)}. Data: {version.data}.")
    if reason := registry.require(version).why_not_eligible:
        say(f"warning: it {reason}, so its metrics cannot be compared with other versions'.")
    _announce(home, registry)
    return f"{registry.task}@{registry.history.name_of(version)}"


def promote(
    version: str | int | None = None,
    *,
    reason: str | None = None,
    task: str = _DEFAULT_TASK,
    project: str | PathLike[str] = ".",
) -> None:
    """Make a version the champion whatever its metrics, or choose the champion by the rules.

    Parameters
    ----------
    version
        A version's number, such as `3` or `"v3"`, its full name, or an experiment's name for its
        latest run. A bundle's folder is registered first. With None, the latest runs of every task
        are judged by the rules, as in `dvc repro`.
    reason
        Why this version was chosen. It is kept in the ledger.
    task
        The task that the version belongs to.
    project
        The project's folder, or any folder within it.

    Raises
    ------
    IctalError
        If there is no such version, or its files are lost.
    """
    home = Project.find(project)
    if version is None:
        if reason:
            raise IctalError("A reason goes with a version. Name the version to promote.")
        _registry(home, task)
        log_to_mlflow(home, registries=choose_champions(home))
        _refresh_report(home)
        return
    if bundle_at(Path(str(version)).expanduser()):
        task, _, version = register(str(version), project=project).partition("@")
    registry, run = _registry(home, task), home.run_or_cell(str(version))
    is_latest = run.is_complete and run.results.task == registry.task
    chosen = registry.register([run])[0] if is_latest else registry.history.find(str(version))
    appoint(registry, chosen, reason or _NO_REASON)
    _announce(home, registry)


def rollback(
    *, reason: str | None = None, task: str = _DEFAULT_TASK, project: str | PathLike[str] = "."
) -> None:
    """Make the champion before this one the champion again.

    Parameters
    ----------
    reason
        Why. It is kept in the ledger.
    task
        The task whose champion is rolled back.
    project
        The project's folder, or any folder within it.

    Raises
    ------
    IctalError
        If there is no earlier champion, or its files are lost.
    """
    home = Project.find(project)
    roll_back(registry := _registry(home, task), reason or _NO_REASON)
    _announce(home, registry)


def sync(*, project: str | PathLike[str] = ".") -> None:
    """Rebuild MLflow's runs, versions and aliases from the ledger and the DVC outputs.

    Parameters
    ----------
    project
        The project's folder, or any folder within it.

    Raises
    ------
    IctalError
        If MLflow does not answer, or a champion's files are lost.
    """
    home = Project.find(project)
    tracker, registries = tracker_of(home), map(home.registry, TASKS)
    used = [one for one in registries if one.history.versions] or [home.registry(_DEFAULT_TASK)]
    for registry in used:
        for version in registry.history.versions:
            try:
                registry.require(version)
            except IctalError as error:
                if version == registry.history.champion:
                    raise
                say(f"Left out: {error}")
        if registry.history.versions:
            tracker.log(registries=[registry])
        say(registry.status)
    tracker.log(
        run
        for run in (*map(home.run, home.params.candidates), *home.cells().values())
        if run.is_complete or (run.out_of_fold.is_file() and not run.training.final)
    )
    attach_report(home)


def _registry(project: Project, task: str) -> ModelRegistry:
    registry = project.registry(task)
    if others := registry.other_tasks:
        say(f"The task {task} has no versions here. Try --task {others[0]}.")
    return registry


def _announce(project: Project, registry: ModelRegistry) -> None:
    say(registry.status)
    write_cards(registry)
    log_to_mlflow(project, registries=[registry])
    _refresh_report(project)


def _refresh_report(project: Project) -> None:
    """Write the report again if there is one, since it names the champion."""
    try:
        if project.page_file.is_file():
            publish_report(project)
    except IctalError as error:
        say(f"warning: {project.relative(project.page_file)} is out of date. {error}")


@dataclass(frozen=True)
class Verdict:
    """What the gate found."""

    status: int
    """0 for a pass, 1 for a regression, and 2 where it cannot compare."""
    causes: list[str]
    """Why it did not pass."""
    markdown: str
    """A report for the pull request."""


def gate(against: str | None = None, *, project: str | PathLike[str] = ".") -> Verdict:
    """Compare the working folder's results with those at a git ref, by `gate.rules`.

    Parameters
    ----------
    against
        The git ref. The default is `main`, or `HEAD` if there is no such branch.
    project
        The project's folder, or any folder within it.

    Returns
    -------
    Verdict
        A regression is reported in its `status`, and raises no error.
    """
    home = Project.find(project)
    ref = against or next((r for r in ("main", "origin/main") if git_commit(home.root, r)), "HEAD")
    if not (commit := git_commit(home.root, ref)):
        raise IctalError(f"git knows no commit called {ref!r}. Check the name, or fetch it.")
    names = home.params.candidates
    new = _results(home, {name: home.run(name).results_file for name in names}, _working, "")
    stale = [f"{name} has no results. Run `dvc repro`." for name in names if name not in new]
    if stages := _stale_stages(home):
        stale.append(f"The results are stale: {some(stages, 4, '; ')}. Run `dvc repro`.")
    found = judge(new, _baseline(home, ref, commit), home.params.gate, stale)
    return Verdict(int(found.status), found.causes, gate_markdown(ref, new, found))


def _working(path: Path) -> str | None:
    return read_text(path) if path.is_file() else None


def _baseline(project: Project, ref: str, commit: str) -> Baseline:
    """Read a commit's results. A project that keeps them out of git commits copies in baseline/."""

    def read(at: str, path: Path) -> str | None:
        try:
            return git(project.root, "show", f"{at}:./{project.relative(path)}")
        except ToolError:
            return None

    @cache
    def params_at(at: str) -> object:
        return parse_yaml(read(at, project.params_file) or "{}", f"params.yaml at {ref}")

    def block(at: str, key: str) -> dict[str, Any]:
        params = params_at(at)
        return params[key] if isinstance(params, dict) and isinstance(params.get(key), dict) else {}

    def results(files: Iterable[Path]) -> dict[str, RunResults]:
        named = dict(zip(names, files, strict=True))
        return _results(project, named, partial(read, commit), f" at {ref}")

    study, commits = block(commit, "study").get("name"), [commit]
    names = [str(name) for name in (*block(commit, "experiments"), *filter(None, [study]))]
    with suppress(ToolError):  # A branch inherits the reason that stood where it forked.
        commits.append(git(project.root, "merge-base", commit, "HEAD").strip())
    spent = [str(block(at, "gate").get("accept") or "").strip() for at in commits]
    files = [project.run(name).results_file for name in names]
    found = results(files) or results(project.baseline / file.name for file in files)
    return Baseline(ref, found, set(names) - set(found), block(commit, "gate").get("rules"), spent)


def _results(
    project: Project, files: dict[str, Path], read: Callable[[Path], str | None], where: str
) -> dict[str, RunResults]:
    return {
        name: RunResults.from_text(text, project.relative(file) + where)
        for name, file in files.items()
        if (text := read(file)) is not None
    }


def _stale_stages(project: Project) -> list[str]:
    """Say what no longer matches `dvc.lock`. Data and outputs that are not here do not count."""
    if not project.lock_file.is_file():
        return ["there is no dvc.lock"]
    if not project.code.is_dir():
        raise IctalError(
            f"{project.code} is missing, so the code cannot be checked. Run `ictal init .`."
        )
    locked = parse_yaml(read_text(project.lock_file), "dvc.lock").get("stages") or {}
    current = set(dvc(project.root, "stage", "list", "--name-only").split()) - _UNWATCHED
    found = dict.fromkeys(sorted(current - locked.keys()), "has never run")

    def matters(path: str) -> bool:
        file, unshared = project.root / path, (project.data, project.build, project.plots)
        return file.exists() or not any(map(file.is_relative_to, unshared))

    for name, changes in json.loads(dvc(project.root, "status", "--json")).items():
        for change in changes if name in current else ():
            if change == "always changed":
                found |= _changed_corpus(project, name, locked)
                continue
            if isinstance(change, str):
                found.setdefault(name, f"has a {change}")
                continue
            for paths in change.values():
                changed = [p for p, how in paths.items() if matters(p) and how != "not in cache"]
                if changed:
                    found.setdefault(name, f"has changes in {some(changed, 2)}")
    # With the outputs absent, only the lock can show that a stage ran and a later one did not.
    stages = {name: stage for name, stage in locked.items() if name in current}
    made = {
        out["path"]: out.get("md5") for stage in stages.values() for out in stage.get("outs", ())
    }
    for name, stage in stages.items():
        for dep in stage.get("deps", ()):
            if made.get(dep["path"], dep.get("md5")) != dep.get("md5"):
                found.setdefault(name, f"ran on an older {dep['path']}")
    return [f"{name} {what}" for name, what in found.items()]


def _changed_corpus(project: Project, stage: str, locked: Any) -> dict[str, str]:
    """DVC always runs the stage that lists a corpus. Say so if that would change the listing."""
    kind, _, name = stage.partition("@")
    if kind != "list":
        return {stage: "is always changed"}
    if stage not in locked:
        return {}
    outs, now = {out["path"]: out.get("md5") for out in locked[stage].get("outs", ())}, {}
    if name not in project.params.simulate and (project.data / name).exists():
        now[f"data/{name}"] = project.listing(name), project.inventory(name)
    with suppress(IctalError):  # A parent that is not here does not count, as data does not.
        now["an experiment's parent"] = project.parents / f"{name}.json", parent_digests(project)
    for what, (file, content) in now.items():
        md5 = hashlib.md5(content.encode(), usedforsecurity=False).hexdigest()
        if outs.get(project.relative(file), md5) != md5:
            return {stage: f"has changes in {what}"}
    return {}
