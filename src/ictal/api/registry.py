"""The registry, where people have the last word."""

from os import PathLike
from typing import Any

from ictal.core.errors import IctalError
from ictal.core.progress import say
from ictal.experiments.promotion import appoint, roll_back
from ictal.experiments.registry import ModelRegistry
from ictal.pipeline.champions import hold_contests, show_in_mlflow
from ictal.pipeline.project import Project
from ictal.pipeline.reporting import attach_report, publish_report
from ictal.scoring.metrics import TASKS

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
