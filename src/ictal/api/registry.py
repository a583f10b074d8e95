"""The registry, where people have the last word."""

import json
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

from ictal.core.files import parse_document, read_text
from ictal.core.messages import IctalError, say, some
from ictal.core.tools import ToolError, dvc, git, git_commit
from ictal.experiments import runs
from ictal.experiments.registry.gate import Baseline, Verdict, judge
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.registry.promotion import appoint, roll_back
from ictal.pipeline.params import parse_yaml
from ictal.pipeline.project import Project
from ictal.pipeline.promotion import hold_contests, show_in_mlflow
from ictal.pipeline.reporting import attach_report, publish_report
from ictal.scoring.tasks import TASKS

_NO_REASON = "no reason was given"


def versions(
    *, task: str = "detection", project: str | PathLike[str] = "."
) -> list[dict[str, Any]]:
    """List a task's versions.

    Returns
    -------
    list of dict
        `version`, `experiment`, `champion`, the headline `metric` with its cross-validated `value`
        and `data`, and the ledger's `decisions` about it.
    """
    history = _registry(Project.find(project), task).history
    return [
        {
            "version": version.number,
            "experiment": version.experiment,
            "champion": version == history.champion,
            "metric": version.metric,
            "value": version.value,
            "data": version.data,
            "decisions": [
                decision.model_dump(exclude={"version"})
                for decision in history.decisions
                if decision.version == version.number
            ],
        }
        for version in history.versions
    ]


def promote(
    version: str | int | None = None,
    *,
    reason: str | None = None,
    task: str = "detection",
    project: str | PathLike[str] = ".",
) -> None:
    """Make a version the champion whatever its figures, given its number or its experiment.

    With no version, the latest runs challenge the champion of every task under the rules, as in
    `dvc repro`.
    """
    home = Project.find(project)
    if version is None:
        if reason:
            raise IctalError("A reason goes with a version. Name the version to promote.")
        _registry(home, task)
        show_in_mlflow(home, hold_contests(home))
        _refresh_report(home)
        return
    registry = _registry(home, task)
    run = home.run_or_cell(str(version))
    latest = run.is_whole and run.results["task"] == task
    chosen = registry.register([run])[0] if latest else registry.history.find(str(version))
    appoint(registry, chosen, reason or _NO_REASON)
    _announce(home, registry)


def rollback(
    *, reason: str | None = None, task: str = "detection", project: str | PathLike[str] = "."
) -> None:
    """Make the champion before this one the champion again."""
    home = Project.find(project)
    roll_back(registry := _registry(home, task), reason or _NO_REASON)
    _announce(home, registry)


def sync(*, project: str | PathLike[str] = ".") -> None:
    """Rebuild MLflow's runs, versions and aliases from the ledger and the DVC outputs."""
    home = Project.find(project)
    for registry in map(home.registry, TASKS):
        history = registry.history
        for version in history.versions:
            try:
                registry.require(version)
            except IctalError as error:
                if version == history.champion:
                    raise
                say(f"Left out: {error}")
        if history.versions:
            home.tracker.show(registries=[registry])
        if history.versions or (registry.task == "detection" and not registry.other_tasks):
            say(registry.standing)
    home.tracker.show(
        run
        for run in (*map(home.run, home.params.entrants), *home.cells().values())
        if run.is_whole or (run.out_of_fold.is_file() and not run.training["final"])
    )
    attach_report(home)


def _registry(project: Project, task: str) -> ModelRegistry:
    registry = project.registry(task)
    if others := registry.other_tasks:
        say(f"The task {task} has no versions here. Try --task {others[0]}.")
    return registry


def _announce(project: Project, registry: ModelRegistry) -> None:
    say(registry.standing)
    show_in_mlflow(project, [registry])
    _refresh_report(project)


def _refresh_report(project: Project) -> None:
    """It names the champion."""
    try:
        if project.page_file.is_file():
            publish_report(project)
    except IctalError as error:
        say(f"warning: {project.relative(project.page_file)} is out of date. {error}")


_UNWATCHED = {"promote", "page"}  # They follow the results, and have no part in them.


def gate(against: str | None = None, *, project: str | PathLike[str] = ".") -> Verdict:
    """Compare the working results with those at a git ref: by default `main`, or else `HEAD`."""
    home = Project.find(project)
    ref = against or next((r for r in ("main", "origin/main") if git_commit(home.root, r)), "HEAD")
    if not (commit := git_commit(home.root, ref)):
        raise IctalError(f"git knows no commit called {ref!r}. Check the name, or fetch it.")

    new = _results(home, home.params.entrants, _working, "")
    stale = [
        f"{name} has no results. Run `dvc repro`."
        for name in home.params.entrants
        if name not in new
    ]
    if stages := _stale_stages(home):
        stale.append(f"The results are stale: {some(stages, 4, '; ')}. Run `dvc repro`.")
    return judge(new, _baseline(home, ref, commit), home.params.gate, stale)


def _working(path: Path) -> str | None:
    return read_text(path) if path.is_file() else None


def _baseline(project: Project, ref: str, commit: str) -> Baseline:
    def read(at: str, path: Path) -> str | None:
        try:
            return git(project.root, "show", f"{at}:./{project.relative(path)}")
        except ToolError:
            return None

    @cache
    def params_at(at: str) -> Any:
        return parse_yaml(read(at, project.params_file) or "{}", f"params.yaml at {ref}")

    def block(at: str, key: str) -> dict[str, Any]:
        params = params_at(at)
        return params[key] if isinstance(params, dict) and isinstance(params.get(key), dict) else {}

    names, commits = dict.fromkeys(block(commit, "experiments")), [commit]
    if study := block(commit, "study").get("name"):
        names[str(study)] = None
    with suppress(ToolError):  # A branch inherits the reason that stood where it forked.
        commits.append(git(project.root, "merge-base", commit, "HEAD").strip())
    spent = [str(block(at, "gate").get("accept") or "").strip() for at in commits]
    results = _results(project, names, partial(read, commit), f" at {ref}")
    return Baseline(
        ref, results, names.keys() - results.keys(), block(commit, "gate").get("rules"), spent
    )


def _results(
    project: Project, names: Any, read: Callable[[Path], str | None], where: str
) -> dict[str, Any]:
    files = {name: project.run(str(name)).results_file for name in names}
    return {
        name: parse_document(text, runs.FORMAT, project.relative(file) + where)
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
