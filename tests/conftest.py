"""Settings for every test. `helpers.py` says how tests share what is slow to build."""

import gc
import os
import sys
from pathlib import Path

import pytest
from helpers import RUN_FOLDER, SHARED, WARM, tiny_corpus
from hypothesis import HealthCheck, settings

settings.register_profile(
    "ictal", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("ictal")
gc.set_threshold(50_000)  # With so many libraries loaded, each full collection is slow.

# Stages call `python`, and must reach nothing but what a test sets up.
os.environ["PATH"] = os.pathsep.join([WARM, str(Path(sys.executable).parent), os.environ["PATH"]])
os.environ["NO_PROXY"] = os.environ["no_proxy"] = "127.0.0.1,localhost"
os.environ["OMP_NUM_THREADS"] = "1"  # Tests run side by side, and idle torch threads spin.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Hundreds of processes would each compile ictal.
for name in [
    name for name in os.environ if name.startswith(("MLFLOW_", "GIT_", "OPTUNA_", "DASK_"))
]:
    if name != "MLFLOW_DISABLE_TELEMETRY":
        del os.environ[name]
for role in ("AUTHOR", "COMMITTER"):
    os.environ[f"GIT_{role}_NAME"], os.environ[f"GIT_{role}_EMAIL"] = "tests", "tests@localhost"


def pytest_itemcollected(item):
    if "corpus" in item.fixturenames:  # It is there to be trained on.
        item.add_marker("slow")


@pytest.fixture(scope="session", autouse=True)
def _run_folder(request, tmp_path_factory):
    """Name the folder that all of this run's workers share."""
    own = tmp_path_factory.getbasetemp()
    is_worker = hasattr(request.config, "workerinput")
    folder = (own.parent if is_worker else own) / "once"
    os.environ["ICTAL_TEST_RUN_PID"] = str(os.getppid() if is_worker else os.getpid())
    folder.mkdir(exist_ok=True)
    os.environ[RUN_FOLDER] = str(folder)
    os.environ["DVC_SITE_CACHE_DIR"] = str(folder / "dvc")  # Else each project litters /var/tmp.


@pytest.fixture(scope="session")
def corpus():
    """A small simulated corpus. Tests must not change it."""
    return tiny_corpus()


@pytest.fixture
def scoring_noise(monkeypatch):
    """Let white noise through, for the stored scores and the filters that are tested on it."""
    monkeypatch.setattr("ictal.signals.quality._NOISE_DEVIATION", 0)


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the public corpora's own files are not beside this checkout")
    return SHARED
