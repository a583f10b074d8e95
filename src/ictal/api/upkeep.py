"""Looking at a project's runs, and tidying its cache."""

import os
import subprocess
import sys
from os import PathLike

from ictal.core.messages import IctalError, require_package, say
from ictal.pipeline.project import Project
from ictal.pipeline.tracking import tracker_of


def ui(*, host: str = "127.0.0.1", port: int = 5000, project: str | PathLike[str] = ".") -> None:
    """Serve the MLflow UI for the project's runs, until interrupted.

    Parameters
    ----------
    host
        The address to listen on. The default is reachable only from this machine.
    port
        The port to listen on.
    project
        The project's folder, or any folder within it.
    """
    require_package("mlflow", "The MLflow UI")
    home = Project.find(project)
    store = home.tracking_store
    if store.is_server:
        say("The runs are on the server that MLFLOW_TRACKING_URI names. Open that address.")
        return
    address = f"http://{host}:{port}{tracker_of(home).leaderboard}"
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
    """Delete old features, fits and searches from the cache. They are made again if needed.

    Parameters
    ----------
    unused_days
        What was used within this many days is kept.
    project
        The project's folder, or any folder within it.

    Returns
    -------
    int
        The bytes that were freed.
    """
    return Project.find(project).cache.prune(unused_days)
