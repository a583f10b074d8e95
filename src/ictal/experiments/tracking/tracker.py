"""Showing runs and the registry in MLflow. Git and DVC hold the truth, so all can be redone."""

import os
import platform
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from ictal.core.digest import digest
from ictal.core.files import atomic_folder, scratch_in
from ictal.core.messages import IctalError, without_logins
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.runs import Run
from ictal.experiments.serving import save_model
from ictal.experiments.settings import Value, dotted
from ictal.experiments.tracking.store import TrackingStore
from ictal.scoring.results import ChosenThreshold, RunResults
from ictal.scoring.tasks import TASKS

if TYPE_CHECKING:
    from mlflow.entities import Run as MlflowRun

Series = Mapping[str, float | Sequence[float | None] | None]
"""A value for each metric, or a list with one for each step. None is left out."""
Tags = Mapping[str, str | None]

_STATUS = {"complete": "FINISHED", "pruned": "KILLED", "fail": "FAILED"}
_HOST = digest(platform.node())[:12]  # A machine's name is not for a shared server to know.
_PARENT = "mlflow.parentRunId"


class Illustrator(Protocol):
    """Renders what MLflow shows beside a run's metrics."""

    def describe(self, results: RunResults) -> str:
        """Return the run's description, in Markdown."""

    def draw(self, results: RunResults, folder: Path) -> None:
        """Write the run's plots into a folder."""


class PendingRun(NamedTuple):
    """A run that is waiting to be logged."""

    run: Run
    commit: str | None
    """The commit that was checked out when it ran."""


@dataclass(frozen=True)
class Outbox:
    """Copies of the runs that MLflow does not have yet. A later run may overwrite the originals."""

    folder: Path

    def put(self, run: Run, commit: str | None) -> None:
        if not (place := self.folder / run.digest).is_dir():
            with atomic_folder(place) as draft:
                shutil.copytree(run.folder, draft / "model", copy_function=shutil.copyfile)
                shutil.copyfile(run.results_file, draft / "results.json")
                (draft / "commit").write_text(commit or "", encoding="utf-8")

    def __iter__(self) -> Iterator[PendingRun]:
        """The newest come first, so that one which MLflow refuses holds up no later one."""
        for place in sorted(self.folder.glob("[!.]*"), key=lambda one: -one.stat().st_mtime):
            commit = (place / "commit").read_text(encoding="utf-8")
            yield PendingRun(Run.within(place), commit or None)

    def remove(self, pending: PendingRun) -> None:
        with scratch_in(self.folder) as scratch:  # At once, so that no half of it stays.
            pending.run.folder.parent.rename(scratch / "sent")


class TrackingError(IctalError):
    """MLflow did not take what it was sent."""


class Tracker:
    """Logs runs, and mirrors the registry. `commit` is the one that is checked out."""

    def __init__(
        self, store: TrackingStore, outbox: Outbox, commit: str | None, illustrator: Illustrator
    ) -> None:
        self._store, self._outbox, self._commit = store, outbox, commit
        self._illustrator = illustrator

    def log(self, runs: Iterable[Run] = (), registries: Iterable[ModelRegistry] = ()) -> None:
        """Log these runs, any that an outage or a kill held up, and the registries' versions."""
        for run in runs:
            self._outbox.put(run, self._commit)
        with self._reaching_mlflow():
            for registry in registries:
                self._mirror(registry)
            for pending in self._outbox:
                self._ensure(*pending)
                self._outbox.remove(pending)

    def attach(self, run: Run, file: Path) -> None:
        """Add a file to a run's artifacts."""
        with self._reaching_mlflow():
            self._store.client.log_artifact(self._ensure(run, self._commit), str(file))

    @property
    def leaderboard(self) -> str:
        """The UI's page of runs, with the main metrics as columns."""
        view = "workflowType=machine_learning&viewStateShareKey=leaderboard"
        with self._reaching_mlflow():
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

    def _ensure(self, run: Run, commit: str | None) -> str:
        """Make sure that MLflow has the run, with its folds and trials. Returns its id."""
        client, logged = self._store.client, self._logged_as(run.digest)
        parents = [one for one in logged if _PARENT not in one.data.tags]
        for twin in (one.info for one in parents if one.info.status == "FINISHED"):
            if not run.results.bundle or self._has_model(twin.run_id):
                return twin.run_id
        # What is left is incomplete, and is deleted unless its process may still be writing it.
        busy = {one.info.run_id for one in parents if _may_be_running(one)}
        for one in logged:
            if one.data.tags.get(_PARENT, one.info.run_id) not in busy:
                if one.info.status == "RUNNING":
                    client.set_terminated(one.info.run_id, "KILLED")
                client.delete_run(one.info.run_id)
        return self._create(run, commit)

    def _logged_as(self, run_digest: str) -> list["MlflowRun"]:
        """Return MLflow's runs with this digest, with their folds and trials."""
        search = partial(
            self._store.client.search_runs,
            [self._store.experiment_id],
            f"tags.digest = '{run_digest}'",
        )
        found = list(page := search())
        while page.token:
            found += (page := search(page_token=page.token))
        return found

    def _mirror(self, registry: ModelRegistry) -> None:
        """Make the registered model agree with the ledger, for the versions that are here."""
        history, name = registry.history, registry.task
        client, _ = self._store.client, self._store.experiment_id  # This follows a move.
        if not client.search_registered_models(f"name = '{name}'"):
            client.create_registered_model(name, description="Mirrors ictal's ledger.")
        known = {v.tags.get("id"): v for v in client.search_model_versions(f"name = '{name}'")}
        for version in history.versions:
            if not (run := registry.present(version)):
                continue
            shown = known.get(version.id)
            if shown and not self._has_model(str(shown.run_id)):
                client.delete_model_version(name, shown.version)
                shown = None
            if shown is None:
                run_id = self._ensure(run, self._commit)
                tags = {
                    "id": version.id,
                    "experiment": version.experiment,
                    "data": version.data,
                }
                tags["ledger"] = f"v{version.number}"
                source = f"{client.get_run(run_id).info.artifact_uri}/model"
                shown = client.create_model_version(name, source, run_id, tags)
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

    def _create(self, run: Run, commit: str | None) -> str:
        from mlflow.entities import Dataset, DatasetInput, InputTag

        client, results, final = self._store.client, run.results, run.training.final
        tags, params = _tags_of(run, commit), dotted(run.experiment.dump())
        metrics = {
            f"{split}_{name}": value
            for split, found in results.splits.items()
            for name, value in found.metrics.items()
        }
        is_cell = results.cell and results.cell.name == results.experiment
        own = {
            "kind": "cell" if is_cell else "experiment",
            "mlflow.note.content": self._illustrator.describe(results),
        }
        parent = self._start(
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
        self._create_trials(run, tags | {_PARENT: parent})
        self._create_folds(run, tags | {_PARENT: parent})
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
        client.set_terminated(parent)  # Last, so that a finished run is a complete one.
        return parent

    def _create_trials(self, run: Run, tags: Tags) -> None:
        search = run.training.tuning
        for number, trial in enumerate(search.trials, start=1):
            own = {
                "kind": "trial",
                "trial": str(number),
                "state": trial.state,
                "error": trial.error,
            }
            metrics = {
                f"{search.metric}_after_fold": list(trial.after_fold.values()),
                f"cv_{search.metric}": trial.objective if trial.state == "complete" else None,
            }
            name, params = f"{run.results.experiment} trial {number}", _params(run, trial.values)
            child = self._start(name, {**tags, **own}, params, metrics)
            self._store.client.set_terminated(child, _STATUS[trial.state])

    def _create_folds(self, run: Run, tags: Tags) -> None:
        nested = run.training.tuning.fold_values
        for number, fold in enumerate(run.training.folds, start=1):
            metrics = {f"cv_{name}": value for name, value in fold.metrics.items()}
            child = self._start(
                f"{run.results.experiment} fold {number}",
                {**tags, "kind": "fold", "fold": str(number)},
                _params(run, nested[number - 1] if nested else {}),
                {**metrics, **fold.history, **_threshold(fold.threshold)},
            )
            self._store.client.set_terminated(child)

    def _start(self, name: str, tags: Tags, params: Mapping[str, Value], metrics: Series) -> str:
        from mlflow.entities import Metric, Param

        client, now = self._store.client, int(time.time() * 1000)
        present = {key: value for key, value in tags.items() if value is not None}
        created = client.create_run(self._store.experiment_id, tags=present, run_name=name)
        points = [
            Metric(key, value, now + step, step)  # Some charts plot against the time stamp.
            for key, one in metrics.items()
            for step, value in (enumerate(one, 1) if isinstance(one, Sequence) else [(0, one)])
            if value is not None
        ]
        settings = [Param(key, str(value)) for key, value in params.items()]
        client.log_batch(created.info.run_id, points, settings)
        return created.info.run_id


def _tags_of(run: Run, commit: str | None) -> dict[str, str | None]:
    results, experiment = run.results, run.experiment
    tags = {
        "digest": run.digest,
        "experiment": results.experiment,
        "task": results.task,
        "model": experiment.model.name,
        "loss": experiment.loss.name if experiment.loss else "built-in",
        "data": results.cv.data.corpus,
        "data_digest": results.cv.data.digest,
        "split": results.cv.split,
        "scorer": TASKS[results.task].scorer,
        "optimistic": str(results.optimistic).lower(),
        "mlflow.source.git.commit": commit,
        "host": _HOST,
        "pid": str(os.getpid()),
    }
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
