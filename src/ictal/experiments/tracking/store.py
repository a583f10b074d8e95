"""The connection to MLflow: the project's own SQLite file, or `MLFLOW_TRACKING_URI`."""

import json
import logging
import os
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from ictal.core.files import atomic, sqlite_uri

if TYPE_CHECKING:
    from mlflow import MlflowClient

_EXPERIMENT = "ictal"
_METRICS = (
    *("cv_auroc", "test_auroc", "cv_event_sensitivity", "cv_false_alarms", "cv_fp_per_day"),
    "cv_weighted_f1",
)
_VIEW = {
    "selectedColumns": [
        *(f"metrics.`{metric}`" for metric in _METRICS),
        *(f"tags.`{tag}`" for tag in ("model", "loss", "split", "optimistic")),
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
            with atomic(self.database) as draft:  # MLflow cannot open a half-made database.
                MlflowClient(sqlite_uri(draft)).get_experiment_by_name(_EXPERIMENT)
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
