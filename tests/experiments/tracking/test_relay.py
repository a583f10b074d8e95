from helpers import blank_mlflow_store, write

from ictal.experiments.tracking.relay import Update, _Sender
from ictal.experiments.tracking.store import TrackingStore


def test_two_stages_that_train_the_same_thing_share_its_runs(tmp_path):
    database = write(tmp_path / "mlflow.db", blank_mlflow_store().read_bytes())
    store = TrackingStore(database, tmp_path / "mlartifacts")
    senders = [_Sender(store), _Sender(store)]
    for child in ("", "trial 1", "trial 2"):
        for sender in senders:
            sender.send(Update("same", child, f"m {child}".strip()))
        senders.reverse()
    names = sorted(run.info.run_name for run in store.search("tags.live = 'same'"))
    assert names == ["m", "m trial 1", "m trial 2"]
