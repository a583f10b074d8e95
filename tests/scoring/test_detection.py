import numpy as np
import pytest
from helpers import record
from hypothesis import assume, given
from hypothesis import strategies as st
from sklearn import metrics as sklearn

from ictal.scoring import bootstrap
from ictal.scoring.detection import evaluate
from ictal.scoring.metrics import Ranking, calibration
from ictal.scoring.postprocess import STEPS, PostProcess
from ictal.scoring.reference import Reference

CHAIN = PostProcess([STEPS.create("threshold")])


def figures(records, alarms):
    flags = np.concatenate(
        [r.timeline.mask(np.array(a)) for r, a in zip(records, alarms, strict=True)]
    )
    return evaluate(Reference(records), flags.astype(np.float32), flags, CHAIN, 19)


def noisy(separation, seed=0):
    reference, rng = (
        Reference([record(f"p{i}", [(100, 300)], [(0, 900)]) for i in range(8)]),
        np.random.default_rng(seed),
    )
    skill = np.repeat(np.linspace(0.2, 2, 8), 900) * separation
    scores = (1 / (1 + np.exp(-rng.normal(reference.labels * skill)))).astype(np.float32)
    return reference, scores, evaluate(reference, scores, scores > 0.7, CHAIN, 19)


@given(st.lists(st.tuples(st.integers(-1, 1), st.integers(0, 9)), min_size=2, max_size=60))
def test_ranking_agrees_with_scikit_learn(rows):
    labels, scores = np.array(rows).T
    assume({0, 1} <= set(labels))
    ranking, kept = Ranking(labels, scores), labels >= 0
    assert ranking.auroc == pytest.approx(sklearn.roc_auc_score(labels[kept], scores[kept]))
    assert ranking.average_precision == pytest.approx(
        sklearn.average_precision_score(labels[kept], scores[kept])
    )


def test_calibration():
    truth, scores = np.array([0, 0, 0, 1, 1, 1]), np.array([0.25] * 4 + [0.65] * 2)
    found = calibration(truth, scores)
    assert found["brier"] == pytest.approx(sklearn.brier_score_loss(truth, scores))
    assert found["error"] == pytest.approx(0.35 * 2 / 6)


def test_a_silent_patient_pulls_the_mean_down_and_daily_rates_leave_gaps_out():
    day = [(0, 21600), (50000, 21600)]
    records = [
        record("a", [(1000, 1050)], day, code="sz_foc_a"),
        record("b", [(1000, 1050)], day, code="sz_gen"),
        record("c", [], day),
    ]
    found = figures(records, [[(1012, 1040), (9000, 9010), (60000, 60010), (61000, 61010)], [], []])
    metrics = found["metrics"]
    assert (metrics["hits"], metrics["misses"], metrics["false_alarms"]) == (1, 1, 3)
    assert (metrics["fp_per_day"], metrics["latency_s"]) == (2, 12)
    assert (metrics["event_f1_patient_mean"], metrics["event_f1_patients"]) == (0.2, 2)
    assert {name: group["sensitivity"] for name, group in found["by_onset"].items()} == {
        "focal": 1,
        "generalised": 0,
    }
    assert found["by_type"]["sz_foc_a"]["hits"] == 1
    assert "takes 5 patients" in found["notes"]["intervals"]


def test_what_the_data_cannot_bear_is_explained_in_its_place():
    found = figures([record(name, [(0, 60)]) for name in "ab"], [[(0, 100)]] * 2)
    for metric, cause in (("fp_per_day", "24 h"), ("latency_s", "onset"), ("event_f1", "F1 1.00")):
        assert found["metrics"][metric] is None
        assert cause in found["notes"][metric]
    assert found["scorers"]["taes"]["neureka"] is None


def test_scattered_scraps_do_not_bear_event_f1():
    scraps = Reference([record("a", [(0, 30)], [(1000 * i, 2) for i in range(50)])])
    assert "pieces shorter than 10 s" in scraps.why_not_event_f1


def test_the_interval_from_tallies_agrees_with_resampling_the_scores_themselves():
    reference, scores, part = noisy(1)
    rows = reference.patient_rows()
    exact = []
    for weights in bootstrap.draws(8)[:200]:
        drawn = np.concatenate(
            [np.tile(own, times) for own, times in zip(rows, weights, strict=True)]
        )
        exact.append(sklearn.roc_auc_score(reference.labels[drawn], scores[drawn]))
    np.testing.assert_allclose(bootstrap.resampled(part, "auroc")[:200], exact, atol=1e-3)
    low, high = part["intervals"]["auroc"]
    assert low < part["metrics"]["auroc"] < high


def test_pairing_sees_a_drop_that_separate_intervals_hide():
    old, new = noisy(1)[2], noisy(0.8)[2]
    assert new["intervals"]["auroc"][1] > old["metrics"]["auroc"]
    assert bootstrap.difference(new, old, "auroc").interval[1] < 0
    assert bootstrap.difference(old, old, "auroc") == (0, [0, 0])
