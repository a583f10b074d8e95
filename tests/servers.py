"""Real servers and doomed processes for the integration tests. All listen on loopback only."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

HOST = "127.0.0.1"
PASSWORD = "dummy-Pa55word"
HOOK = Path(__file__).parent / "integration/hook"


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def doomed(journal, pattern="never$^", count=1):
    """The environment of a process that is killed as it writes that path for that time."""
    told = {"KILL_AT": pattern, "KILL_COUNT": str(count), "KILL_JOURNAL": str(journal)}
    paths = filter(None, [str(HOOK), os.environ.get("PYTHONPATH")])
    return told | {"PYTHONPATH": os.pathsep.join(paths)}


def python(*arguments):
    return [sys.executable, "-m", *map(str, arguments)]


def stage_scripts(*stages):
    """The command that runs the scripts of stages such as `train@m`, in one process."""
    code = """
import runpy, sys
for stage in sys.argv[1:]:
    print(f"Running stage '{stage}'", flush=True)
    sys.argv = stage.split("@")
    runpy.run_path(f"stages/{sys.argv[0]}.py", run_name="__main__")
"""
    return [sys.executable, "-c", code, *stages]


@contextmanager
def running(command, port=None, env=None, **options):
    """Run a command in a group of its own and, given a port, wait until it listens there."""
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            command,
            env=os.environ | (env or {}),
            stdout=log,
            stderr=log,
            start_new_session=True,
            **options,
        ) as process,
    ):
        try:
            deadline = time.monotonic() + 120
            while port and not _listens(port):
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.1)
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            log.seek(0)
            print(log.read()[-4000:])  # Shown if the test fails.


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


@contextmanager
def postgres():
    """Yield the address of a new database, which asks for its password."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not programs:
        verdict = pytest.fail if os.environ.get("CI") else pytest.skip
        verdict("PostgreSQL is not installed. `.ci/run` installs Debian's.")
    owner = {"user": "nobody"} if os.getuid() == 0 else {}  # It refuses to run as root.
    with tempfile.TemporaryDirectory() as home:
        Path(home, "password").write_text(PASSWORD)
        if owner:
            shutil.chown(home, **owner)
        options = ["--username=team", "--pwfile=password", "--auth=scram-sha-256", "--no-sync"]
        subprocess.run(
            [programs, "db", *options], cwd=home, check=True, capture_output=True, **owner
        )
        port = free_port()
        server = [programs.with_name("postgres"), "-D", "db", "-h", HOST, "-p", str(port), "-k", ""]
        with running(server, port, cwd=home, **owner) as process:
            ready = [programs.with_name("pg_isready"), "-q", "-h", HOST, "-p", str(port)]
            while subprocess.run(ready, check=False).returncode:
                assert process.poll() is None
                time.sleep(0.1)
            yield f"postgresql+psycopg://team:{PASSWORD}@{HOST}:{port}/postgres"
            process.send_signal(signal.SIGINT)
            process.wait(30)


def mlflow_server(database, artifacts, port):
    settings = {"MLFLOW_BACKEND_STORE_URI": database, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    options = [f"--host={HOST}", f"--port={port}", f"--artifacts-destination={artifacts}"]
    command = python("mlflow", "server", "--workers=1", *options)
    return running(command, port, settings, cwd=artifacts.parent)


def s3_server(port):
    return running(python("moto.server", "--host", HOST, "--port", port), port)


def dask_scheduler(port):
    own = [f"--host={HOST}", f"--port={port}", "--no-dashboard", f"--dashboard-address={HOST}:0"]
    return running(python("dask", "scheduler", *own), port)


def dask_worker(address, folder, *options, env=None):
    own = [f"--host={HOST}", "--no-dashboard", f"--dashboard-address={HOST}:0", "--no-nanny"]
    command = python("dask", "worker", address, "--nthreads=1", *own, *options)
    return running([*command, f"--local-directory={folder}"], env=env, cwd=folder)
