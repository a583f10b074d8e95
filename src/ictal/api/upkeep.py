"""Looking at a project's runs, and tidying its cache."""

import os
import subprocess
import sys
from os import PathLike

from ictal.core.messages import IctalError, say
from ictal.pipeline.project import Project


def ui(*, host: str = "127.0.0.1", port: int = 5000, project: str | PathLike[str] = ".") -> None:
    """Serve the MLflow UI for the project's runs, until interrupted."""
    home = Project.find(project)
    store = home.tracking_store
    if store.is_server:
        say("The runs are on the server that MLFLOW_TRACKING_URI names. Open that address.")
        return
    address = f"http://{host}:{port}{home.tracker.leaderboard}"
    say(f"Open this once the server is up. Ctrl-C stops it.\n  {address}")
    command = [sys.executable, "-m", "mlflow", "server", f"--host={host}", f"--port={port}"]
    # The address goes by the environment, since a database's may hold a password.
    settings = {
        "MLFLOW_BACKEND_STORE_URI": store.uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    options = ["--workers=1", "--no-serve-artifacts", "--uvicorn-opts=--log-level warning"]
    with subprocess.Popen(
        [*command, *options], cwd=store.database.parent, env=os.environ | settings
    ) as server:
        try:
            if server.wait():
                raise IctalError(f"MLflow stopped. If port {port} is taken, give --port another.")
        finally:
            server.terminate()


def prune(unused_days: float = 30, *, project: str | PathLike[str] = ".") -> int:
    """Delete cached features, fits and searches not used for that long. Returns the bytes freed."""
    return Project.find(project).cache.prune(unused_days)
