"""A real Dask scheduler with two worker processes. The tests share them, in order."""

import shutil
from contextlib import chdir
from types import SimpleNamespace

import pytest
from helpers import NETWORK, TREES, new_project, run_stages, set_params
from servers import HOST, dask_scheduler, dask_worker, doomed, free_port

from ictal import IctalError
from ictal.core import parallel as cluster_module
from ictal.core.digest import folder_digest
from ictal.core.parallel import Compute

SEARCH = {"trials": 2, "space": {"model.max_depth": {"low": 1, "high": 4}}}
EXPERIMENTS = {"trees": TREES | {"search": SEARCH}, "net": NETWORK}
PID = "__import__('time').sleep(0.2) or __import__('os').getpid()"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The second worker is to die in its first network's second epoch."""
    from distributed import Client

    home, port = tmp_path_factory.mktemp("cluster"), free_port()
    address, wide = f"tcp://{HOST}:{port}", {"OMP_NUM_THREADS": "2"}
    fate = doomed(home / "journal", r"phase-1\.pt$", 2)
    with (
        dask_scheduler(port),
        dask_worker(address, home, "--resources=GPU=1", env=wide) as first,
        dask_worker(address, home, env=wide | fate) as second,
    ):
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield SimpleNamespace(address=address, first=first, second=second)


def test_tasks_are_shared_out_and_networks_go_to_the_gpu(cluster):
    compute = Compute(scheduler=cluster.address, device="cuda")
    assert set(compute.map(eval, [PID] * 6, "")) == {cluster.first.pid, cluster.second.pid}
    assert set(compute.map(eval, [PID] * 6, "", networks=True)) == {cluster.first.pid}
    assert compute.map(abs, range(0, -50, -1), "") == list(range(50))


def test_a_task_keeps_to_one_thread(cluster):
    compute = Compute(scheduler=cluster.address, device="cuda")
    pools = "[one['num_threads'] for one in __import__('threadpoolctl').threadpool_info()]"
    compute.map(exec, ["import numpy"], "", networks=True)
    assert set(compute.map(eval, [pools], "", networks=True)[0]) == {1}


def test_other_code_and_unshared_storage_are_named(cluster, tmp_path, monkeypatch):
    compute = Compute(scheduler=cluster.address)
    with chdir(tmp_path), monkeypatch.context() as patch:
        patch.setattr(cluster_module.Path, "cwd", lambda: tmp_path / "only here")
        with pytest.raises(IctalError, match=r"cannot see .*only here"):
            compute.map(abs, [1], "")
    monkeypatch.setattr(cluster_module, "code_digest", lambda _: "edited")
    with pytest.raises(IctalError, match="another version of ictal"):
        compute.map(abs, [1], "")


def test_results_equal_the_local_ones_though_a_worker_dies(cluster, corpus, tmp_path):
    away = tmp_path / "away"
    shutil.copytree(corpus, tmp_path / "tiny")
    shutil.copytree(corpus, away, ignore=shutil.ignore_patterns("sub-sim0[1-7]"))
    for patient in away.glob("sub-*"):
        shutil.rmtree(tmp_path / "tiny" / patient.name)
    here, there = (
        new_project(tmp_path / name, EXPERIMENTS, data=tmp_path / "tiny", test=away)
        for name in ("here", "there")
    )
    set_params(there, {"compute.scheduler": cluster.address})
    for root in (here, there):
        run_stages(root, last="evaluate")
    assert cluster.second.poll() == -9
    for folder in ("reports/results", "build"):
        assert folder_digest(there / folder) == folder_digest(here / folder)


def test_a_scheduler_that_is_not_there_is_named(monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_S", 0.5)
    with pytest.raises(IctalError, match="no Dask scheduler answers"):
        Compute(scheduler=f"{HOST}:{free_port()}").map(abs, [1], "")
