import numpy as np
from helpers import record
from hypothesis import given, settings
from hypothesis import strategies as st

from ictal.scoring import bootstrap
from ictal.scoring.evaluation import pool_detections
from ictal.scoring.metrics import DETECTION_METRICS
from ictal.scoring.reference import Reference

REFERENCE = Reference([record(f"p{i}", [(100, 104 + 4 * i)], [(0, 600)]) for i in range(6)])


def pooled(seed, separation):
    """Six patients with well-separated scores, on which binning costs average precision most."""
    rng = np.random.default_rng(seed)
    skills = np.repeat(rng.uniform(separation, 2 * separation, 6), 600)
    scores = 1 / (1 + np.exp(-rng.normal(REFERENCE.labels * skills)))
    return pool_detections(REFERENCE, scores, scores > 0.9)


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.floats(2, 4))
def test_every_draw_lies_in_its_metrics_range(seed, separation):
    found = pooled(seed, separation)
    for metric in set(DETECTION_METRICS) - {"fp_per_day"}:
        draws = bootstrap.resampled(found, metric)
        assert 0 <= np.nanmin(draws) <= np.nanmax(draws) <= 1, metric


def test_a_rate_may_exceed_one():
    assert bootstrap.resampled(pooled(0, 2), "fp_per_day").min() > 1


def test_nothing_beats_a_perfect_model_in_a_paired_difference():
    perfect = pool_detections(REFERENCE, REFERENCE.labels / 1.0, REFERENCE.labels == 1)
    for seed in range(10):
        for metric in ("auroc", "average_precision"):
            assert bootstrap.difference(pooled(seed, 3), perfect, metric).interval[1] <= 0
