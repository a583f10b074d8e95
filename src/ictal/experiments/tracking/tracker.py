"""Showing runs and the registry in MLflow. Git and DVC hold the truth, so all can be redone."""

import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ictal.core.files import atomic_folder, scratch_in
from ictal.core.messages import IctalError, without_logins
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.runs import Run
from ictal.experiments.serving import save_model
from ictal.experiments.settings import dotted
from ictal.experiments.tracking.store import TrackingStore
from ictal.report import plots
from ictal.report.summary import leaderboard
from ictal.scoring.tasks import TASKS


class Letter(NamedTuple):
    run: Run
    commit: str | None
    """The one that was checked out when it ran."""


@dataclass(frozen=True)
class Outbox:
    folder: Path

    def put(self, run: Run, commit: str | None) -> None:
        if not (place := self.folder / run.digest).is_dir():
            with atomic_folder(place) as draft:
                shutil.copytree(run.folder, draft / "model", copy_function=shutil.copyfile)
                shutil.copyfile(run.results_file, draft / "results.json")
                (draft / "commit").write_text(commit or "", encoding="utf-8")

    def __iter__(self) -> Iterator[Letter]:
        """The newest come first, so that one which MLflow refuses holds up no later one."""
        for place in sorted(self.folder.glob("[!.]*"), key=lambda one: -one.stat().st_mtime):
            commit = (place / "commit").read_text(encoding="utf-8")
            yield Letter(Run.within(place), commit or None)

    def remove(self, letter: Letter) -> None:
        with scratch_in(self.folder) as scratch:  # At once, so that no half of it stays.
            letter.run.folder.parent.rename(scratch / "sent")


Series = Mapping[str, Any]
"""A value for each metric, or a list with one for each step. None is left out."""

_STATUS = {"complete": "FINISHED", "pruned": "KILLED", "fail": "FAILED"}


class TrackingError(IctalError):
    """MLflow did not take what it was sent."""


class Tracker:
    def __init__(self, store: TrackingStore, outbox: Outbox, commit: str | None) -> None:
        self._store, self._outbox, self._commit = store, outbox, commit

    def show(self, runs: Iterable[Run] = (), registries: Iterable[ModelRegistry] = ()) -> None:
        """Log these runs, any that an outage or a kill held up, and the registries' versions."""
        for run in runs:
            self._outbox.put(run, self._commit)
        with self._reaching_mlflow():
            for registry in registries:
                self._mirror(registry)
            for letter in self._outbox:
                self._ensure(*letter)
                self._outbox.remove(letter)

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
        client, experiment = self._store.client, [self._store.experiment_id]
        same = f"tags.digest = '{run.digest}'"
        for twin in client.search_runs(experiment, f"{same} and tags.kind = '{_kind(run)}'"):
            whole = not run.results["bundle"] or self._has_model(twin.info.run_id)
            if twin.info.status == "FINISHED" and whole:
                return twin.info.run_id
        while broken := client.search_runs(experiment, same):
            for one in broken:
                if one.info.status == "RUNNING":
                    client.set_terminated(one.info.run_id, "KILLED")
                client.delete_run(one.info.run_id)
        return self._log(run, commit)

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

    def _log(self, run: Run, commit: str | None) -> str:
        from mlflow.entities import Dataset, DatasetInput, InputTag

        client, results, training = self._store.client, run.results, run.training
        name, settings, cv = results["experiment"], results["settings"], results["cv"]
        tags = {
            "digest": run.digest,
            "experiment": name,
            "task": results["task"],
            "model": settings["model"]["name"],
            "loss": (settings["loss"] or {"name": "built-in"})["name"],
            "data": cv["data"]["corpus"],
            "data_digest": cv["data"]["digest"],
            "split": cv["split"],
            "scorer": TASKS[results["task"]].scorer,
            "optimistic": str(results["optimistic"]).lower(),
            "mlflow.source.git.commit": commit,
        }
        if cell := results.get("cell"):
            tags |= {f"axis.{axis}": level for axis, level in cell["levels"].items()}
            tags |= {"study": cell["study"], "cell": cell["name"]}
            tags["converged"] = str(not cell["unconverged"]).lower()
        params = dotted(run.experiment.dump())
        parts = {split: results[split] for split in ("cv", "test") if results[split]}
        figures = {f"{s}_{k}": v for s, part in parts.items() for k, v in part["metrics"].items()}
        figures |= training["final"]["history"] if training["final"] else {}
        figures |= _threshold(results)
        own = {"kind": _kind(run), "mlflow.note.content": leaderboard({name: results})}
        parent = self._start(f"{name} on {tags['data']}", tags | own, params, figures)
        inputs = [
            DatasetInput(
                Dataset(part["data"]["corpus"], part["data"]["digest"], "dvc", "{}"),
                [InputTag("mlflow.data.context", split)],
            )
            for split, part in parts.items()
        ]
        client.log_inputs(parent, inputs)
        tags["mlflow.parentRunId"] = parent
        tuning = training["tuning"]
        for number, trial in enumerate(tuning["trials"], start=1):
            own = {
                "kind": "trial",
                "trial": str(number),
                "state": trial["state"],
                "error": trial["error"],
            }
            figures = {f"{tuning['metric']}_after_fold": list(trial["after_fold"].values())}
            if trial["state"] == "complete":
                figures[f"cv_{tuning['metric']}"] = trial["objective"]
            child = self._start(
                f"{name} trial {number}", tags | own, params | trial["values"], figures
            )
            client.set_terminated(child, _STATUS[trial["state"]])
        for number, fold in enumerate(training["folds"], start=1):
            own = {"kind": "fold", "fold": str(number)}
            figures = {f"cv_{k}": v for k, v in fold["metrics"].items()} | fold["history"]
            figures |= _threshold(fold)
            values = tuning["fold_values"][number - 1] if tuning["fold_values"] else {}
            client.set_terminated(
                self._start(f"{name} fold {number}", tags | own, params | values, figures)
            )
        with tempfile.TemporaryDirectory() as scratch:
            plots.draw(results, Path(scratch, "plots"))
            if results["bundle"]:
                save_model(run, Path(scratch, "model"))
            Path(scratch, "results.json").write_bytes(run.results_file.read_bytes())
            client.log_artifacts(parent, scratch)
        for file in (run.training_file, run.out_of_fold):
            client.log_artifact(parent, str(file))
        if run.first_stage.is_dir():
            client.log_artifacts(parent, str(run.first_stage), run.first_stage.name)
        client.set_terminated(parent)  # Last, so that a finished run is a whole one.
        return parent

    def _start(
        self, name: str, tags: Mapping[str, str | None], params: Mapping[str, Any], figures: Series
    ) -> str:
        from mlflow.entities import Metric, Param

        client, now = self._store.client, int(time.time() * 1000)
        present = {key: value for key, value in tags.items() if value is not None}
        run_id = client.create_run(
            self._store.experiment_id, tags=present, run_name=name
        ).info.run_id
        metrics = [
            Metric(key, value, now + step, step)  # Some charts plot against the time stamp.
            for key, series in figures.items()
            for step, value in (enumerate(series, 1) if isinstance(series, list) else [(0, series)])
            if value is not None
        ]
        client.log_batch(run_id, metrics, [Param(key, str(value)) for key, value in params.items()])
        return run_id


def _threshold(block: Mapping[str, Any]) -> dict[str, float]:
    return {"threshold": block["threshold"]["value"]} if block["threshold"] else {}


def _kind(run: Run) -> str:
    is_cell = run.results.get("cell", {}).get("name") == run.results["experiment"]
    return "cell" if is_cell else "experiment"
