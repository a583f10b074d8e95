import os
import subprocess
import sys

import pytest
from helpers import blank_mlflow_store
from made_up import results, run_with

from ictal.experiments.tracking.store import TrackingStore
from ictal.experiments.tracking.tracker import Origin, Outbox, Tracker

pytestmark = pytest.mark.slow


class Plain:
    def describe(self, results):
        return ""

    def draw(self, results, folder):
        pass


def ended_process():
    with subprocess.Popen([sys.executable, "-c", ""]) as process:
        return process.pid


def test_only_this_machines_dead_runs_are_cleaned_up(tmp_path):
    (tmp_path / "mlflow.db").write_bytes(blank_mlflow_store().read_bytes())
    store = TrackingStore(tmp_path / "mlflow.db", tmp_path / "mlartifacts")
    client, tracker = store.client, Tracker(store, Outbox(tmp_path / "outbox"), Origin(), Plain())
    earlier, run = (
        run_with(results([1] * 2, name=name).replace(bundle=None), tmp_path / name) for name in "ab"
    )
    tracker.log([earlier])
    host = client.search_runs([store.experiment_id])[0].data.tags["host"]
    owners = {
        "a colleague's": {"host": "elsewhere", "pid": ended_process()},
        "an older release's": {},
        "another process's": {"host": host, "pid": os.getppid()},
        "a dead process's": {"host": host, "pid": ended_process()},
    }
    families = {}
    for owner, tags in owners.items():
        tags = {"digest": run.digest, "kind": "experiment"} | {k: str(v) for k, v in tags.items()}
        parent = client.create_run(store.experiment_id, tags=tags).info.run_id
        tags |= {"kind": "fold", "mlflow.parentRunId": parent}
        client.set_terminated(fold := client.create_run(store.experiment_id, tags=tags).info.run_id)
        families[owner] = parent, fold

    tracker.log([run])
    tracker.log([run])

    def state(run_id):
        info = client.get_run(run_id).info
        return info.status, info.lifecycle_stage

    untouched = [("RUNNING", "active"), ("FINISHED", "active")]
    assert {owner: list(map(state, family)) for owner, family in families.items()} == {
        **dict.fromkeys(owners, untouched),
        "a dead process's": [("KILLED", "deleted"), ("FINISHED", "deleted")],
    }
    finished = f"tags.digest = '{run.digest}' and tags.kind = 'experiment' and status = 'FINISHED'"
    assert len(client.search_runs([store.experiment_id], finished)) == 1
