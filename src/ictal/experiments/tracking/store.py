"""The connection to MLflow: the project's own SQLite file, or `MLFLOW_TRACKING_URI`."""

import json
import logging
import os
import sqlite3
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from ictal.core.files import scratch_in, sqlite_uri

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

Series = Mapping[str, float | Sequence[float | None] | None]
"""A value for each metric, or a list with one for each step. None is left out."""
PARENT = "mlflow.parentRunId"
_NOTE = "mlflow.note.content"

_EXPERIMENT = "ictal"
_METRICS = (
    *("cv_auroc", "test_auroc", "cv_event_sensitivity", "cv_false_alarms", "cv_fp_per_day"),
    "cv_weighted_f1",
)
_VIEW = {
    "selectedColumns": [
        *(f"metrics.`{metric}`" for metric in _METRICS),
        *(f"tags.`{tag}`" for tag in ("model", "loss", "split", "optimistic", "dvc_experiment")),
    ],
}
_EXPERIMENT_TAGS = {
    "mlflow.experimentKind": "custom_model_development",
    "mlflow.sharedViewState.leaderboard": json.dumps(_VIEW),
}
_PATH_COLUMNS = {
    "experiments": ["artifact_location"],
    "runs": ["artifact_uri"],
    "model_versions": ["source", "storage_location"],
}


@dataclass(frozen=True)
class TrackingStore:
    """Where runs are logged. The two paths are used unless the environment names a store."""

    database: Path
    artifacts: Path

    @property
    def uri(self) -> str:
        return os.environ.get("MLFLOW_TRACKING_URI") or sqlite_uri(self.database)

    @property
    def registry_uri(self) -> str:
        return os.environ.get("MLFLOW_REGISTRY_URI") or self.uri

    @property
    def is_shared(self) -> bool:
        """Whether other projects may register their models here too."""
        return self.registry_uri != sqlite_uri(self.database)

    @property
    def is_server(self) -> bool:
        return self.uri.startswith(("http:", "https:", "databricks"))

    @cached_property
    def client(self) -> "MlflowClient":
        # By default a server that is down holds each call for four minutes.
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "2")
        os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
        from mlflow import MlflowClient

        for name in ("mlflow", "alembic"):
            logging.getLogger(name).setLevel(logging.WARNING)
        if self.uri == sqlite_uri(self.database) and not self.database.exists():
            with scratch_in(self.database.parent) as scratch:  # A half-made one cannot be opened.
                draft = scratch / self.database.name
                MlflowClient(sqlite_uri(draft)).get_experiment_by_name(_EXPERIMENT)
                if not self.database.exists():  # Another process may have made it meanwhile.
                    draft.replace(self.database)
        return MlflowClient(self.uri, self.registry_uri)

    @cached_property
    def experiment_id(self) -> str:
        name = os.environ.get("MLFLOW_EXPERIMENT_NAME") or _EXPERIMENT
        found = self.client.get_experiment_by_name(name)
        if found is None:
            place = None if self.is_server else self.artifacts.as_uri()
            return self.client.create_experiment(name, place, _EXPERIMENT_TAGS)
        if found.lifecycle_stage == "deleted":
            self.client.restore_experiment(found.experiment_id)
        if not os.environ.get("MLFLOW_TRACKING_URI"):
            self._follow_move(found.artifact_location)
        return found.experiment_id

    def search(self, query: str) -> list["Run"]:
        """Return all the runs that match a filter, the newest first."""
        search = partial(self.client.search_runs, [self.experiment_id], query)
        found = list(page := search())
        while page.token:
            found += (page := search(page_token=page.token))
        return found

    def unfinished(self, live: str) -> dict[str, str]:
        """Return the id of a live run that is not finished, under "", and those of its children."""
        runs = self.search(f"tags.live = '{live}'")
        parents = [r for r in runs if PARENT not in r.data.tags and r.info.status != "FINISHED"]
        return {
            run.data.tags.get("child", ""): run.info.run_id
            for run in runs
            if parents and run.data.tags.get(PARENT, run.info.run_id) == parents[0].info.run_id
        }

    def create(self, name: str, tags: Mapping[str, str]) -> str:
        return self.client.create_run(
            self.experiment_id, tags=dict(tags), run_name=name
        ).info.run_id

    def extend(
        self,
        run_id: str,
        tags: Mapping[str, str],
        params: Mapping[str, object],
        metrics: Series,
        logged: dict[str, int] | None = None,
    ) -> None:
        """Log what a run lacks of these. `logged` remembers the last step of each metric."""
        from mlflow.entities import Metric, Param, RunTag

        client, logged, now = self.client, {} if logged is None else logged, int(time.time() * 1000)
        known = client.get_run(run_id).data if params or metrics.keys() - logged.keys() else None
        for key in metrics.keys() - logged.keys():
            has = known and key in known.metrics
            logged[key] = (
                max(one.step for one in client.get_metric_history(run_id, key)) if has else -1
            )
        points = [
            Metric(key, value, now + step, step)  # Some charts plot against the time stamp.
            for key, one in metrics.items()
            for step, value in (enumerate(one, 1) if isinstance(one, Sequence) else [(0, one)])
            if value is not None and step > logged[key]
        ]
        settings = [Param(k, str(v)) for k, v in params.items() if known and k not in known.params]
        client.log_batch(run_id, points, settings, [RunTag(*tag) for tag in tags.items()])
        logged |= {point.key: point.step for point in points}

    def set_status(self, run_id: str, status: str, reason: str | None = None) -> None:
        """Set a run's status. A failure's reason is also its description, until it resumes."""
        client, tags = self.client, self.client.get_run(run_id).data.tags
        if reason:
            client.set_tag(run_id, "error", reason)
            client.set_tag(run_id, _NOTE, f"    {reason}")  # Indented, so that it is not Markdown.
        elif "error" in tags:
            client.delete_tag(run_id, "error")
            if tags.get(_NOTE, "").strip() == tags["error"].strip():
                client.delete_tag(run_id, _NOTE)
        if status in ("RUNNING", "SCHEDULED"):
            client.update_run(run_id, status)
        else:
            client.set_terminated(run_id, status)

    def _follow_move(self, old: str) -> None:
        """MLflow stores absolute paths, and has no call to change them once the project moves."""
        new = self.artifacts.as_uri()
        if old == new or not old.endswith(f"/{self.artifacts.name}"):
            return
        with closing(sqlite3.connect(self.database)) as connection, connection:
            for table, columns in _PATH_COLUMNS.items():
                for column in columns:
                    update = f"UPDATE {table} SET {column} = replace({column}, ?, ?)"
                    connection.execute(update, (old, new))
