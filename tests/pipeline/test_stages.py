import shutil

import pytest
from helpers import (
    ALONE,
    NETWORK,
    TINY,
    TREES,
    new_project,
    read_json,
    results_of,
    run_stages,
    set_params,
    write_events,
)

import ictal
from ictal.core.digest import folder_digest
from ictal.corpora.simulator.corpus import Simulation, simulate

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("layout", ["tusz-v1", "tusz-v2"])
def test_the_pipeline_runs_on_a_simulated_corpus_in_each_tusz_layout(tmp_path, layout):
    root = new_project(tmp_path / "p", {"trees": TREES})
    set_params(root, {"simulate.simulated": TINY | {"layout": layout}})
    results = results_of(run_stages(root, "simulate").run("trees"))
    assert (results["cv"]["data"]["patients"], results["test"]["data"]["patients"]) == (8, 1)
    assert results["cv"]["metrics"]["auroc"] > 0.7
    assert len(results["cv"]["by_type"]) > 3
    assert ictal.load_detector(project=root).trained_on == "simulated"


def test_the_test_patients_labels_change_no_weight_threshold_trial_or_promotion(corpus, tmp_path):
    simulate(tmp_path / "a/away", Simulation(patients=3, recording_s=60, seed=5), ALONE)
    for table in shutil.copytree(tmp_path / "a/away", tmp_path / "b/away").rglob("*_events.tsv"):
        write_events(table, [(0, 4)], 60)
    search = {
        "trials": 3,
        "metric": "second_sensitivity",
        "space": {"model.max_depth": {"low": 1, "high": 5}},
    }
    experiments = {
        "trees": TREES | {"search": search},
        "net": NETWORK | {"training": {"name": "supervised", "patience": 1}},
    }
    roots = [
        new_project(tmp_path / side / "p", experiments, data=corpus, test=tmp_path / side / "away")
        for side in "ab"
    ]
    first, second = (read_json(run_stages(root).metrics_file) for root in roots)
    for name in experiments:
        assert first[name]["test"]["auroc"] != second[name]["test"]["auroc"]
        assert first[name]["cv"] == second[name]["cv"]
    for folder in ("build/tuning", "build/models"):
        assert folder_digest(roots[0] / folder) == folder_digest(roots[1] / folder)
    assert len({str(ictal.versions(project=root)) for root in roots}) == 1
