"""Showing runs and the registry in MLflow. Git and DVC hold the truth, so all can be redone."""

import json
import os
import platform
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from ictal.core.digest import digest
from ictal.core.files import atomic_folder, scratch_in, write_json
from ictal.core.messages import IctalError, say, some, without_logins
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.runs import Run
from ictal.experiments.serving import save_model
from ictal.experiments.settings import Experiment, Value, dotted
from ictal.experiments.tracking.store import PARENT, Series, TrackingStore
from ictal.scoring.results import ChosenThreshold, RunResults, mean_over_seeds
from ictal.scoring.tasks import TASKS

if TYPE_CHECKING:
    from mlflow.entities import Run as MlflowRun

Tags = Mapping[str, str]

TRIAL_STATUS = {"complete": "FINISHED", "pruned": "KILLED", "fail": "FAILED"}
_HOST = digest(platform.node())[:12]  # A machine's name is not for a shared server to know.


class Origin(NamedTuple):
    """Where a run comes from."""

    project: str = ""
    commit: str | None = None
    """The commit that was checked out when it ran."""
    dvc_experiment: str | None = None
    live: str | None = None
    """The tag of the MLflow run that showed it while it trained."""

    def on_this_machine(self, *identity: object) -> "Origin":
        """Add the tag under which this machine shows a run live, given all that decides the run."""
        return self._replace(live=digest(_HOST, self.project, self.dvc_experiment, *identity))


class Illustrator(Protocol):
    """Renders what MLflow shows beside a run's metrics."""

    def describe(self, results: RunResults) -> str:
        """Return the run's description, in Markdown."""

    def draw(self, results: RunResults, folder: Path) -> None:
        """Write the run's plots into a folder."""


class PendingRun(NamedTuple):
    """A run that is waiting to be logged."""

    run: Run
    origin: Origin


@dataclass(frozen=True)
class Outbox:
    """Copies of the runs that MLflow does not have yet. A later run may overwrite the originals."""

    folder: Path

    def put(self, run: Run, origin: Origin) -> None:
        if not (place := self.folder / run.digest).is_dir():
            with atomic_folder(place) as draft:
                shutil.copytree(run.folder, draft / "model", copy_function=shutil.copyfile)
                shutil.copyfile(run.results_file, draft / "results.json")
                write_json(draft / "origin.json", origin._asdict())

    def __iter__(self) -> Iterator[PendingRun]:
        """The newest come first, so that one which MLflow refuses holds up no later one."""
        for place in sorted(self.folder.glob("[!.]*"), key=lambda one: -one.stat().st_mtime):
            if (file := place / "origin.json").is_file():
                origin = Origin(**json.loads(file.read_bytes()))
            else:  # The first release kept only the commit.
                origin = Origin(commit=(place / "commit").read_text(encoding="utf-8") or None)
            yield PendingRun(Run.within(place), origin)

    def remove(self, pending: PendingRun) -> None:
        with scratch_in(self.folder) as scratch:  # At once, so that no half of it stays.
            pending.run.folder.parent.rename(scratch / "sent")


class TrackingError(IctalError):
    """MLflow did not take what it was sent."""


class Tracker:
    """Logs finished runs, and mirrors the registry."""

    def __init__(
        self, store: TrackingStore, outbox: Outbox, origin: Origin, illustrator: Illustrator
    ) -> None:
        self._store, self._outbox, self._origin = store, outbox, origin
        self._illustrator = illustrator

    def log(self, runs: Iterable[Run] = (), registries: Iterable[ModelRegistry] = ()) -> None:
        """Log these runs, any that an outage or a kill held up, and the registries' versions."""
        for run in runs:
            self._outbox.put(run, self._origin)
        with self._reaching_mlflow():
            for registry in registries:
                self._mirror(registry)
            for pending in self._outbox:
                self._ensure(*pending)
                self._outbox.remove(pending)
            self._end_dead_runs()

    def attach(self, run: Run, file: Path) -> None:
        """Add a file to a run's artifacts."""
        with self._reaching_mlflow():
            self._store.client.log_artifact(self._ensure(run, self._origin_of(run)), str(file))

    def _origin_of(self, run: Run) -> Origin:
        return next(
            (one.origin for one in self._outbox if one.run.digest == run.digest), self._origin
        )

    def _end_dead_runs(self) -> None:
        """If the whole machine went down, nothing was left to say so of its live runs."""
        for run in self._store.search(f"status = 'RUNNING' and tags.host = '{_HOST}'"):
            if "live" in run.data.tags and not _may_be_running(run):
                self._store.set_status(run.info.run_id, "KILLED", "Its process is gone.")

    @property
    def leaderboard(self) -> str:
        """The UI's page of runs, with the main metrics as columns."""
        view = "workflowType=machine_learning&viewStateShareKey=leaderboard"
        with self._reaching_mlflow():
            self._end_dead_runs()
            return f"/#/experiments/{self._store.experiment_id}/runs?{view}"

    @contextmanager
    def _reaching_mlflow(self) -> Iterator[None]:
        from mlflow.exceptions import MlflowException
        from sqlalchemy.exc import SQLAlchemyError

        try:
            yield
        except (MlflowException, SQLAlchemyError, OSError) as error:
            cause = without_logins(error, self._store.uri, self._store.registry_uri)
            raise TrackingError(
                f"MLflow is not up to date ({cause}). Nothing is lost: once the store answers, or "
                "its damaged file is deleted, run `ictal registry sync`."
            ) from None

    def _ensure(self, run: Run, origin: Origin) -> str:
        """Make sure that MLflow has the run, with its folds and trials. Returns its id."""
        client, logged = self._store.client, self._store.search(f"tags.digest = '{run.digest}'")
        parents = [one for one in logged if PARENT not in one.data.tags]
        live = self._store.unfinished(origin.live) if origin.live else {}
        for twin in (one for one in parents if one.info.status == "FINISHED"):
            if not run.results.bundle or self._has_model(twin.info.run_id):
                for run_id in live.values():  # It was trained again, and came out the same.
                    client.delete_run(run_id)
                if origin.dvc_experiment and "dvc_experiment" not in twin.data.tags:
                    client.set_tag(twin.info.run_id, "dvc_experiment", origin.dvc_experiment)
                return twin.info.run_id
        # What is left is incomplete, and is deleted unless its process may still be writing it.
        kept = {*live.values(), *(one.info.run_id for one in parents if _may_be_running(one))}
        for one in logged:
            if one.data.tags.get(PARENT, one.info.run_id) not in kept:
                if one.info.status == "RUNNING":
                    client.set_terminated(one.info.run_id, "KILLED")
                client.delete_run(one.info.run_id)
        return self._finish(run, origin, live)

    def _mirror(self, registry: ModelRegistry) -> None:
        """Mirror it as `<project>.<task>` on a shared store, and as `<task>` if that is free."""
        _ = self._store.experiment_id  # This follows a move.
        names = [f"{self._origin.project}.{registry.task}"] * self._store.is_shared
        for name in (*names, registry.task):
            if self._claim(name, registry):
                self._mirror_as(name, registry)
            else:
                say(f"In MLflow, {name} is another project's. This one's is {some(names)}.")

    def _claim(self, name: str, registry: ModelRegistry) -> bool:
        """Mark a registered model as this project's, unless it is another's."""
        client, project = self._store.client, self._origin.project
        if not client.search_registered_models(f"name = '{name}'"):
            client.create_registered_model(name, {"project": project}, "Mirrors ictal's ledger.")
        model = client.get_registered_model(name)
        if (owner := model.tags.get("project")) == project or not self._store.is_shared:
            return True
        # The first release left no mark. Such a model is the project's whose champion it has.
        shown = model.aliases.get("champion")
        champion = shown and client.get_model_version(name, str(shown)).tags.get("id")
        if owner or (champion and champion not in {one.id for one in registry.history.versions}):
            return False
        client.set_registered_model_tag(name, "project", project)
        return True

    def _mirror_as(self, name: str, registry: ModelRegistry) -> None:
        """Make a registered model agree with the ledger, for the versions that are here."""
        history, client = registry.history, self._store.client
        known = {v.tags.get("id"): v for v in client.search_model_versions(f"name = '{name}'")}
        for version in history.distinct:
            if not (run := registry.present(version)):
                continue
            shown = known.get(version.id)
            if shown and not self._has_model(str(shown.run_id)):
                client.delete_model_version(name, shown.version)
                shown = None
            if shown is None:
                run_id = self._ensure(run, self._origin_of(run))
                tags = {"id": version.id, "experiment": version.experiment, "data": version.data}
                source = f"{client.get_run(run_id).info.artifact_uri}/model"
                shown = client.create_model_version(name, source, run_id, tags)
            if shown.tags.get("ledger") != history.name_of(version):
                client.set_model_version_tag(
                    name, shown.version, "ledger", history.name_of(version)
                )
            if (card := registry.card(version)).is_file():
                text = card.read_text(encoding="utf-8")
                client.log_text(str(shown.run_id), text, "model_card.md")
            decision = history.latest_decision(version)
            reason = f"{decision.action}, by {decision.by}: {decision.reason}" if decision else ""
            if reason != (shown.description or ""):
                client.update_model_version(name, shown.version, reason)
            if version == history.champion:
                client.set_registered_model_alias(name, "champion", shown.version)

    def _has_model(self, run_id: str) -> bool:
        client = self._store.client
        kept = client.get_run(run_id).info.lifecycle_stage == "active"
        return kept and bool(client.list_artifacts(run_id, "model"))

    def _finish(self, run: Run, origin: Origin, live: Mapping[str, str]) -> str:
        """Log a whole run. `live` has the ids of what is there from while it trained."""
        from mlflow.entities import Dataset, DatasetInput, InputTag

        client, results, final = self._store.client, run.results, run.training.final
        tags, params = _tags_of(run, origin), dotted(run.experiment.dump())
        metrics = {
            f"{split}_{name}": value
            for split, found in results.splits.items()
            for name, value in found.metrics.items()
        }
        for name in TASKS[results.task].metrics if results.cv.repeats else ():
            metrics[f"cv_{name}_seed_mean"] = mean_over_seeds(results.cv, name)
        is_cell = results.cell and results.cell.name == results.experiment
        own = {
            "kind": "cell" if is_cell else "experiment",
            "mlflow.note.content": self._illustrator.describe(results),
        }
        parent = self._fill(
            live.get(""),
            f"{results.experiment} on {results.cv.data.corpus}",
            tags | own,
            params,
            {**metrics, **(final.history if final else {}), **_threshold(results.threshold)},
        )
        inputs = [
            DatasetInput(
                Dataset(found.data.corpus, found.data.digest, "dvc", "{}"),
                [InputTag("mlflow.data.context", split)],
            )
            for split, found in results.splits.items()
        ]
        client.log_inputs(parent, inputs)
        self._finish_trials(run, tags | {PARENT: parent}, live)
        self._finish_folds(run, tags | {PARENT: parent}, live)
        with tempfile.TemporaryDirectory() as scratch:
            self._illustrator.draw(results, Path(scratch, "plots"))
            if results.bundle:
                save_model(run, Path(scratch, "model"))
            Path(scratch, "results.json").write_bytes(run.results_file.read_bytes())
            client.log_artifacts(parent, scratch)
        for file in (run.training_file, run.out_of_fold):
            client.log_artifact(parent, str(file))
        if run.first_stage.is_dir():
            client.log_artifacts(parent, str(run.first_stage), run.first_stage.name)
        self._store.set_status(
            parent, "FINISHED"
        )  # Last, so that a finished run is a complete one.
        return parent

    def _finish_trials(self, run: Run, tags: Tags, live: Mapping[str, str]) -> None:
        search = run.training.tuning
        for number, trial in enumerate(search.trials, start=1):
            child = f"trial {number}"
            own = {"kind": "trial", "trial": str(number), "state": trial.state, "child": child}
            metrics = {
                f"{search.metric}_after_fold": list(trial.after_fold.values()),
                f"cv_{search.metric}": trial.objective if trial.state == "complete" else None,
            }
            name, params = f"{run.results.experiment} {child}", _params(run, trial.values)
            run_id = self._fill(live.get(child), name, {**tags, **own}, params, metrics)
            self._store.set_status(run_id, TRIAL_STATUS[trial.state], trial.error)

    def _finish_folds(self, run: Run, tags: Tags, live: Mapping[str, str]) -> None:
        nested = run.training.tuning.fold_values
        for number, fold in enumerate(run.training.folds, start=1):
            metrics = {f"cv_{name}": value for name, value in fold.metrics.items()}
            run_id = self._fill(
                live.get(child := f"fold {number}"),
                f"{run.results.experiment} {child}",
                {**tags, "kind": "fold", "fold": str(number), "child": child},
                _params(run, nested[number - 1] if nested else {}),
                {**metrics, **fold.history, **_threshold(fold.threshold)},
            )
            self._store.set_status(run_id, "FINISHED")

    def _fill(
        self,
        run_id: str | None,
        name: str,
        tags: Tags,
        params: Mapping[str, Value],
        metrics: Series,
    ) -> str:
        """Add to a live run what it lacks, or make a new one."""
        if run_id:
            self._store.client.update_run(run_id, "RUNNING", name)
        run_id = run_id or self._store.create(name, tags)
        self._store.extend(run_id, tags, params, metrics)
        return run_id


def tags_of(name: str, experiment: Experiment, origin: Origin) -> dict[str, str]:
    """Return the tags that are known before a run trains."""
    parent = experiment.parent.digest if experiment.parent else None
    tags = {
        "experiment": name,
        "task": experiment.task,
        "model": experiment.model.name,
        "loss": experiment.loss.name if experiment.loss else "built-in",
        "scorer": TASKS[experiment.task].scorer,
        "parent_bundle": parent,
        "project": origin.project,
        "dvc_experiment": origin.dvc_experiment,
        "live": origin.live,
        "mlflow.source.git.commit": origin.commit,
        "host": _HOST,
        "pid": str(os.getpid()),
    }
    return {key: value for key, value in tags.items() if value}


def _tags_of(run: Run, origin: Origin) -> dict[str, str]:
    results = run.results
    tags = tags_of(results.experiment, run.experiment, origin) | {
        "digest": run.digest,
        "data": results.cv.data.corpus,
        "data_digest": results.cv.data.digest,
        "split": results.cv.split,
        "optimistic": str(results.optimistic).lower(),
    }
    tags |= {"bundle": results.bundle} if results.bundle else {}
    if cell := results.cell:
        tags |= {f"axis.{axis}": level for axis, level in cell.levels.items()}
        tags |= {"study": cell.study, "cell": cell.name}
        tags["converged"] = str(not cell.unconverged).lower()
    return tags


def _params(run: Run, values: Mapping[str, Value]) -> dict[str, Value]:
    """Return the settings of a trial or a nested fold, given the values in which it differs.

    The run holds the options of the best trial's components. They say nothing of a trial that
    chose other components, so they are left out there.
    """
    params = dotted(run.experiment.dump())
    for key, name in values.items():
        if (block := key.removesuffix(".name")) != key and params.get(block, name) != name:
            params = {k: v for k, v in params.items() if not k.startswith(f"{block}.")}
            params[block] = name
    return params | dict(values)


def _may_be_running(run: "MlflowRun") -> bool:
    """Only a run that this machine started can be known to be dead."""
    import psutil

    if run.info.status != "RUNNING":
        return False
    pid = run.data.tags.get("pid", "")
    if run.data.tags.get("host") != _HOST or not pid.isdigit():
        return True
    return int(pid) != os.getpid() and psutil.pid_exists(int(pid))


def _threshold(chosen: ChosenThreshold | None) -> dict[str, float]:
    return {"threshold": chosen.value} if chosen else {}
