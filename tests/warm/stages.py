"""Runs a stage in a fork of a process that has imported the large libraries already.

Imports are over half of a small pipeline's time, and the tests run hundreds of stages. A stage
still has a process of its own, with the caller's folder, environment and output. It starts as usual
where a test sets `PYTHONPATH`, as those that kill a stage do, or names a server.
"""

import fcntl
import hashlib
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

PRELOADED = (
    *("ictal.pipeline.stages", "great_expectations", "matplotlib.figure", "optuna", "scipy.fft"),
    *("mlflow.pyfunc", "mlflow.store.tracking.sqlalchemy_store", "scipy.signal", "scipy.stats"),
    *("sklearn.linear_model", "sklearn.neighbors", "torch", "torch._dynamo", "xgboost"),
)
COLD_WITH = ("PYTHONPATH", "MLFLOW_TRACKING", "OPTUNA_", "DASK_")


def ask(python, *command):
    """Have the server of this interpreter run a stage, and return its exit status."""
    if any(value and name.startswith(COLD_WITH) for name, value in os.environ.items()):
        os.execv(python, [python, *command])
    name = f"warm-{hashlib.sha256(os.fsencode(python)).hexdigest()[:8]}"
    request = json.dumps([str(Path.cwd()), command, dict(os.environ)])
    os.chdir(os.environ["ICTAL_TEST_RUN_FOLDER"])  # A socket's path must be short.
    with socket.socket(socket.AF_UNIX) as connection, Path(f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if connection.connect_ex(name):
            start_server(python, name)
            connection.connect(name)
        fcntl.flock(lock, fcntl.LOCK_UN)
        socket.send_fds(connection, [b"\n"], [0, 1, 2])
        connection.sendall(f"{request}\n".encode())
        return int(connection.makefile().readline() or sys.exit(f"See {name}.log for the error."))


def start_server(python, name):
    with (
        socket.create_server(name, family=socket.AF_UNIX) as listener,
        Path(f"{name}.log").open("w") as log,
    ):
        subprocess.Popen(
            [python, "-P", __file__, "--serve", str(listener.fileno())],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )


def serve(descriptor):
    """Accept requests until the test run ends. It returns only in a fork that is to run a stage."""
    import gc
    import importlib
    import signal

    import psutil

    from ictal.core.digest import used_by

    for module in PRELOADED:
        importlib.import_module(module)
    used_by("ictal.pipeline.stages")  # It parses the modules, for the keys of the cache.
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.socket(fileno=descriptor) as listener:
        listener.settimeout(1)
        while psutil.pid_exists(int(os.environ["ICTAL_TEST_RUN_PID"])):
            try:
                connection = listener.accept()[0]
            except TimeoutError:
                continue
            if not os.fork():
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return connection
            connection.close()
    sys.exit()


def run_stage(connection):
    import atexit
    import runpy
    import threading

    streams = socket.recv_fds(connection, 1, 3)[1]
    folder, sys.argv, variables = json.loads(connection.makefile().readline())
    if stage := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(stage, 0)[1])
        connection.sendall(f"{status}\n".encode())
        os._exit(0)
    connection.close()
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(folder)
    private = {key: value for key, value in os.environ.items() if "TELEM" in key or "ANALY" in key}
    os.environ.clear()
    os.environ |= private | variables
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    except SystemExit as end:
        if end.code:
            raise
    # Taking so many modules apart would take a second. A stage that fails exits as usual.
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    os._exit(0)


if sys.argv[1] == "--serve":
    run_stage(serve(int(sys.argv[2])))
else:
    sys.exit(ask(*sys.argv[1:]))
