import numpy as np
import pytest
from helpers import record
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics as sklearn

from ictal.dataset.classes import classed
from ictal.models.runtime import mean_and_votes
from ictal.scoring import bootstrap
from ictal.scoring.evaluation import PooledMetrics, evaluate_classes, evaluate_detections
from ictal.scoring.events import CountsByThreshold
from ictal.scoring.postprocess import STEPS, PostProcess
from ictal.scoring.reference import Reference
from ictal.scoring.results import why_not_above_baselines

CHAIN = PostProcess([STEPS.create("threshold")])


def evaluate(reference, scores, flags):
    return evaluate_detections(reference, scores, flags, CHAIN, split="a test", channels=19)


def evaluate_alarms(records, alarms):
    flags = np.concatenate(
        [r.timeline.mask(np.array(a)) for r, a in zip(records, alarms, strict=True)]
    )
    return evaluate(Reference(records), flags.astype(np.float32), flags)


def noisy(separation, seed=0):
    reference, rng = (
        Reference([record(f"p{i}", [(100, 300)], [(0, 900)]) for i in range(8)]),
        np.random.default_rng(seed),
    )
    skill = np.repeat(np.linspace(0.2, 2, 8), 900) * separation
    scores = (1 / (1 + np.exp(-rng.normal(reference.labels * skill)))).astype(np.float32)
    return reference, scores, evaluate(reference, scores, scores > 0.7)


def test_a_silent_patient_pulls_the_mean_down_and_daily_rates_leave_gaps_out():
    day = [(0, 21600), (50000, 21600)]
    records = [
        record("a", [(1000, 1050)], day, code="sz_foc_a"),
        record("b", [(1000, 1050)], day, code="sz_gen"),
        record("c", [], day),
    ]
    found = evaluate_alarms(
        records, [[(1012, 1040), (9000, 9010), (60000, 60010), (61000, 61010)], [], []]
    )
    metrics = found.metrics
    assert (metrics["hits"], metrics["misses"], metrics["false_alarms"]) == (1, 1, 3)
    assert (metrics["fp_per_day"], metrics["latency_s"]) == (2, 12)
    assert (metrics["event_f1_patient_mean"], metrics["event_f1_patients"]) == (0.2, 2)
    assert {name: group.sensitivity for name, group in found.by_onset.items()} == {
        "focal": 1,
        "generalised": 0,
    }
    assert found.by_type["sz_foc_a"].hits == 1
    assert "takes 5 patients" in found.notes["intervals"]


def test_a_metric_that_the_data_are_not_enough_for_is_none_with_a_reason():
    found = evaluate_alarms([record(name, [(0, 60)]) for name in "ab"], [[(0, 100)]] * 2)
    for metric, cause in (("fp_per_day", "24 h"), ("latency_s", "onset"), ("event_f1", "F1 1.00")):
        assert found.metrics[metric] is None
        assert cause in found.notes[metric]
    assert found.scorers["taes"].neureka is None


def test_event_f1_is_undefined_on_short_scattered_segments():
    reference = Reference([record("a", [(0, 30)], [(1000 * i, 2) for i in range(50)])])
    assert "pieces shorter than 10 s" in reference.why_not_event_f1


@pytest.mark.slow
def test_the_interval_from_patient_counts_agrees_with_resampling_the_scores_themselves():
    reference, scores, found = noisy(1)
    rows = reference.patient_rows()
    exact = []
    for weights in bootstrap.draws(8)[:200]:
        drawn = np.concatenate(
            [np.tile(own, times) for own, times in zip(rows, weights, strict=True)]
        )
        exact.append(sklearn.roc_auc_score(reference.labels[drawn], scores[drawn]))
    np.testing.assert_allclose(bootstrap.resampled(found, "auroc")[:200], exact, atol=1e-3)
    low, high = found.intervals["auroc"]
    assert low < found.metrics["auroc"] < high


def test_pairing_sees_a_drop_that_separate_intervals_hide():
    old, new = noisy(1)[2], noisy(0.8)[2]
    assert new.intervals["auroc"][1] > old.metrics["auroc"]
    assert bootstrap.difference(new, old, "auroc").interval[1] < 0
    assert bootstrap.difference(old, old, "auroc") == (0, [0, 0])


CODES = ["sz_foc_a", "sz_foc_ia", "sz_foc_f2b", "sz_gen_m", "sz_gen_nm"]


CLASSES = {name: [code] for name, code in zip("abcde", CODES, strict=True)}


def classified(seed, count):
    rng = np.random.default_rng(seed)
    labels, owners = rng.integers(0, 4, count), rng.integers(0, 8, count)
    windows = [rng.dirichlet(1 + 2 * np.eye(5)[label], rng.integers(1, 9)) for label in labels]
    records = [
        record(f"p{owner}", [(1, 2)], code=CODES[label])
        for owner, label in zip(owners, labels, strict=True)
    ]
    scores = np.array([mean_and_votes(own) for own in windows])
    found = evaluate_classes(records, classed(records, CLASSES), scores, CLASSES, split="a test")
    return found, labels, owners, windows


@pytest.mark.slow
@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 40))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_class_metric_agrees_with_scikit_learn(seed, count):
    found, labels, _, windows = classified(seed, count)
    units = {
        ("", "seizures"): (labels, [own.mean(axis=0).argmax() for own in windows]),
        ("window_", "windows"): (
            labels.repeat(list(map(len, windows))),
            np.concatenate(windows).argmax(axis=1),
        ),
    }
    for (prefix, unit), (true, predicted) in units.items():
        commonest = np.full_like(true, np.bincount(true).argmax())
        every_pair = true.repeat(len(true)), np.tile(true, len(true))
        pairs = {"": (true, predicted), "_majority": (true, commonest), "_chance": every_pair}
        for average in ("weighted", "macro"):
            for suffix, pair in pairs.items():
                expected = sklearn.f1_score(*pair, average=average)
                assert found.metrics[f"{prefix}{average}_f1{suffix}"] == pytest.approx(expected)
        own, each = getattr(found.classes, unit), {"labels": range(5)}
        assert own.confusion == sklearn.confusion_matrix(true, predicted, **each).tolist()
        expected = sklearn.precision_recall_fscore_support(
            true, predicted, zero_division=np.nan, **each
        )
        ratios = np.array([own.precision, own.recall, own.f1], float)
        np.testing.assert_allclose(ratios, expected[:3], atol=1e-6)


def test_a_classifiers_interval_resamples_whole_patients():
    found, labels, owners, windows = classified(0, 60)
    predicted = [own.mean(axis=0).argmax() for own in windows]
    expected = [
        sklearn.f1_score(labels, predicted, average="weighted", sample_weight=weights[owners])
        for weights in bootstrap.draws(8)[:20]
    ]
    np.testing.assert_allclose(bootstrap.resampled(found, "weighted_f1")[:20], expected, atol=1e-6)
    low, high = found.intervals["weighted_f1"]
    assert low < found.metrics["weighted_f1"] < high


def test_a_metric_that_does_not_beat_both_baselines_is_called_so():
    def remark(value):
        metrics = {"macro_f1": value, "macro_f1_majority": 0.2, "macro_f1_chance": 0.5}
        return why_not_above_baselines(PooledMetrics(metrics, {}), "macro_f1")

    assert remark(0.3) == remark(0.5) == "no better than the chance baseline's 0.500"
    assert remark(0.51) is None
    assert why_not_above_baselines(PooledMetrics({"auroc": 0.1}, {}), "auroc") is None


def test_detectors_are_compared_at_one_recall_or_one_rate_of_false_alarms():
    # Each of 6 patients has a day, with seizures that score 0.9 and 0.5 and artefacts between.
    spans, own = [(1000, 1020), (5000, 5020)], np.zeros(86400)
    own[1000:1020], own[5000:5020], own[[9000, 20000, 30000]] = 0.9, 0.5, [0.95, 0.7, 0.6]
    reference = Reference([record(f"p{at}", spans, [(0, 86400)]) for at in range(6)])
    chain = PostProcess([STEPS.create("threshold")])
    counts = CountsByThreshold.of(reference, np.tile(own, 6), chain, "ovlp")
    half, every = counts.false_alarms_at(0.5), counts.false_alarms_at(0.8)
    assert (half.written(0), every.minus(half).written(0, "+")) == (
        "6 (6 to 6)",
        "+12 (+12 to +12)",
    )
    assert [counts.recall_at(rate).values[0] for rate in (0.5, 1, 2.9, 3)] == [0, 0.5, 0.5, 1]
    endless = CountsByThreshold.of(reference, np.ones(6 * 86400), chain, "ovlp")
    assert (endless.false_alarms_at(0.5).written(0), endless.recall_at(99).values[0]) == ("n/a", 0)
