"""A real Dask scheduler with worker processes."""

from contextlib import chdir
from types import SimpleNamespace

import pytest
from helpers import copy_project, reproduced_project, run_stages, unrun_project
from servers import HOST, dask_scheduler, dask_worker, doomed, free_port

from ictal import IctalError
from ictal.core import parallel as cluster_module
from ictal.core.digest import folder_digest
from ictal.core.parallel import Compute

pytestmark = pytest.mark.slow
WIDE = {"OMP_NUM_THREADS": "2"}
PID = "__import__('time').sleep(0.2) or __import__('os').getpid()"


def wait_for_workers(address, count):
    from distributed import Client

    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(count, timeout=120)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two workers, of which the first has a GPU resource. They keep nothing between tasks."""
    home, port = tmp_path_factory.mktemp("cluster"), free_port()
    address = f"tcp://{HOST}:{port}"
    with (
        dask_scheduler(port),
        dask_worker(address, home, "--resources=GPU=1", env=WIDE) as first,
        dask_worker(address, home, env=WIDE) as second,
    ):
        wait_for_workers(address, 2)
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
    monkeypatch.setattr(cluster_module, "package_digest", lambda: "edited")
    with pytest.raises(IctalError, match="another version of ictal"):
        compute.map(abs, [1], "")


def test_results_equal_the_local_ones_though_a_worker_dies(cluster, tmp_path):
    here = reproduced_project()
    there = copy_project(unrun_project(), tmp_path / "p", {"compute.scheduler": cluster.address})
    fate = doomed(tmp_path / "journal", r"phase-1\.pt$", 2)  # In its first network's second epoch
    with dask_worker(cluster.address, tmp_path, env=WIDE | fate) as third:
        wait_for_workers(cluster.address, 3)
        run_stages(there, last="evaluate")
        assert third.poll() == -9
    for folder in (there / "reports/results", *(there / "build").glob("*/")):
        assert folder_digest(folder) == folder_digest(here / folder.relative_to(there))


def test_a_scheduler_that_is_not_there_is_named(monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_S", 0.5)
    with pytest.raises(IctalError, match="no Dask scheduler answers"):
        Compute(scheduler=f"{HOST}:{free_port()}").map(abs, [1], "")
