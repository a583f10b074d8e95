import math

import pytest
import torch
from helpers import bench_on

from ictal.experiments.studies.grid import Study, merged, place_name
from ictal.experiments.studies.papers import paper_names, read_paper
from ictal.training.loop import new_network
from ictal.training.recipe import Job
from ictal.training.windows import Windows

FULL = Study.parse(read_paper("tonic-clonic")["full"]["study"], "the paper")


@pytest.mark.parametrize("name", paper_names())
def test_both_scales_fill_the_published_tables(name):
    paper = read_paper(name)
    for params in (paper["full"], merged(paper["full"], paper["reduced"])):
        study = Study.parse(params["study"], name)
        assert all(cell.experiment for cell in study.cells)
        for key, table in study.tables.items():
            places = set(map(place_name, study.crossings(table)))
            assert places == paper["published"][key]["values"].keys()


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("dice_dcrnn_augmented", 403_841),
        ("augmented_cross-entropy_dcrnn_correlation_pre-trained", 403_841),
        ("augmented_cross-entropy_dcrnn_distance_pre-trained", 242_561),
        # Three LSTM layers, 25 slots, three controllers of two matrices, and the last layer.
        ("focal_lstm_augmented", 256 * (1966 + 2 * 130) + 25 * 64 + 6 * 64 * 64 + 65),
        ("cross-entropy_cnn_augmented", 10_926_763),
    ],
)
def test_each_full_model_takes_a_real_training_step(name, parameters, corpus, tmp_path):
    (full,) = (cell.experiment for cell in FULL.cells if cell.name == name)
    step = {"optimizer.epochs": 1, "sampler.windows": 2}
    step |= {"training.epochs": 1, "training.windows": 2} if "pre-trained" in name else {}
    recipe, bench = full.with_values(step), bench_on(corpus, tmp_path)
    job = Job(recipe, Windows(bench.store(recipe), bench.records[:2]), None, None, 0, "cpu")
    assert job.train.shape == (12, 19, 100)
    fitted = recipe.training.fit(job)
    assert all(math.isfinite(loss) for losses in fitted.history.values() for loss in losses)
    with new_network(job) as fresh:
        pairs = list(zip(fresh.parameters(), fitted.predictor.parameters(), strict=True))
    assert sum(before.numel() for before, _ in pairs) == parameters
    assert not any(torch.equal(before, after) for before, after in pairs if before.dim() > 1)
