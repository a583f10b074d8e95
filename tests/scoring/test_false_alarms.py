"""Background corpora, the bundle's threshold, and rates from few hours."""

import numpy as np
import pytest
from helpers import record
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import poisson
from sklearn.metrics import roc_auc_score
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

from ictal.scoring.bootstrap import difference
from ictal.scoring.evaluation import evaluate_detections
from ictal.scoring.false_alarms import daily_rate, poisson_interval
from ictal.scoring.postprocess import STEPS, PostProcess
from ictal.scoring.reference import Reference
from ictal.scoring.results import DetectionMetrics, format_false_alarms

HOUR = [(0, 3600)]
PATIENTS = [record(f"c/p{i}", [(1000, 1060)], HOUR) for i in range(5)]
FREE = [
    record(f"{corpus}/p{i}", (), HOUR, corpus=corpus, background=True)
    for corpus in ("lab", "ward")
    for i in range(3)
]
EVERYONE = Reference(PATIENTS + FREE)


def chain_of(**threshold):
    return PostProcess([STEPS.create({"name": "threshold", **threshold})])


def scores_of(seed):
    noise = np.random.default_rng(seed).normal(size=len(EVERYONE.labels) // 20).repeat(20)
    return (1 / (1 + np.exp(-noise - 2.5 * EVERYONE.labels))).astype(np.float32)


def evaluated(scores, folds=0.9, bundle=0.93, reference=EVERYONE):
    chain = chain_of(value=bundle)
    return evaluate_detections(
        reference, scores, scores >= folds, chain, split="", channels=19, by_fold=True
    )


def by_timescoring(scores, threshold):
    pairs = zip(EVERYONE.labels.reshape(11, -1), scores.reshape(11, -1), strict=True)
    found = [EventScoring(Annotation(a == 1, 1), Annotation(b >= threshold, 1)) for a, b in pairs]
    return np.array([[one.tp, one.fp] for one in found])


@given(st.integers(0, 300))
def test_the_interval_is_poissons_exact_one(count):
    low, high = np.array(poisson_interval(count, 43200)) / 2
    assert poisson.cdf(count, high) == pytest.approx(0.025)
    assert poisson.sf(count - 1, low) == pytest.approx(0.025 if count else 1)


def test_alarms_from_one_person_give_a_wider_interval():
    spread, one = (daily_rate(np.array(c), np.full(6, 3600)) for c in ([5] * 6, [30] + [0] * 5))
    assert spread.per_day == one.per_day == 120
    assert spread.interval == poisson_interval(30, 6 * 3600)
    assert one.interval == [0, 360]


def test_few_hours_give_a_count_and_an_interval_but_no_plain_rate():
    def written(count, hours):
        duration_s = hours * 3600
        return format_false_alarms(
            daily_rate(np.array([count]), np.array([duration_s])), duration_s
        )

    assert written(0, 8) == "0 in 8.0 h (0 to 11 a day)"
    assert written(10, 48) == "10 in 48.0 h, or 5.0 a day (2.4 to 9.2)"
    assert written(0, 0) == "0 in 0.00 h"


@settings(max_examples=5)
@given(st.integers(0, 99))
def test_background_counts_only_for_false_alarms_by_corpus(seed):
    scores, own = scores_of(seed), slice(5 * 3600)
    found, alone = evaluated(scores), evaluated(scores[own], reference=Reference(PATIENTS))
    assert alone.metrics.items() < found.metrics.items()
    assert found.patients == alone.patients
    assert found.data.digest != alone.data.digest
    assert found.metrics["auroc"] == pytest.approx(roc_auc_score(EVERYONE.labels[own], scores[own]))
    for prefix, threshold in (("", 0.9), ("bundle_", 0.93)):
        hits, false = by_timescoring(scores, threshold).T
        counts = [getattr(one, f"{prefix}false_alarms").count for one in found.by_corpus.values()]
        assert counts == [false[:5].sum(), false[5:8].sum(), false[8:].sum()]
        assert found.metrics[f"{prefix}event_sensitivity"] == pytest.approx(hits.sum() / 5)
        assert found.metrics[f"{prefix}background_fp_per_day"] == 4 * false[5:].sum()
    assert list(found.by_corpus) == ["c", "lab", "ward"]
    assert found.by_corpus["c"].duration_s == 5 * (3600 - 30 - 60 - 60)
    assert DetectionMetrics.parse(found.dump(), "").dump() == found.dump()


def test_unscored_hours_do_not_lower_the_rate():
    scores = np.zeros(11 * 3600, np.float32)
    scores[5 * 3600 + 9], scores[6 * 3600 :] = 1, np.nan
    found = evaluated(scores)
    assert (found.background.duration_s, found.background.unscored_s) == (3600, 5 * 3600)
    assert found.metrics["bundle_background_fp_per_day"] == 24
    assert found.by_corpus["ward"].false_alarms.per_day is None


def test_a_difference_is_paired_over_the_people_behind_its_metric():
    scores = scores_of(0)
    loud, quiet = evaluated(scores, bundle=0.85), evaluated(scores, bundle=0.99)
    assert difference(loud, quiet, "background_fp_per_day") == (0, [0, 0])
    assert difference(loud, quiet, "bundle_background_fp_per_day").interval[0] > 0
    assert difference(loud, quiet, "bundle_second_sensitivity").interval[0] > 0


@settings(max_examples=8)
@given(
    st.integers(0, 99), st.sampled_from([0, 4, 12, 40]), st.sampled_from(["auto", "sensitivity"])
)
def test_the_threshold_keeps_to_the_budget_on_the_background(seed, budget, rule):
    scores = scores_of(seed)
    chosen = chain_of(rule=rule, max_fp_per_day=budget).choose(EVERYONE, scores)
    hits, false = by_timescoring(scores.astype(float), chosen.value).T
    assert 4 * false[5:].sum() <= budget
    assert chosen.reason.endswith(f"with at most {budget} false alarms a day")
    if rule == "sensitivity" and hits.sum() < 5:  # One more seizure would have cost too much.
        peaks = scores.reshape(11, -1)[:5, 1000:1060].max(axis=1)
        assert 4 * by_timescoring(scores, peaks[peaks < chosen.value].max())[5:, 1].sum() > budget


def test_easy_background_does_not_hide_a_seizure_corpus_own_false_alarms():
    day = record("c/p", [(1000, 1060), (5000, 5060)], [(0, 90000)])
    reference = Reference([day, *FREE])
    scores = np.zeros(len(reference.labels), np.float32)
    scores[10000:90000:1000], scores[1000:1060], scores[5000:5060] = 0.6, 0.9, 0.5
    assert 0.6 < chain_of(rule="sensitivity").choose(reference, scores).value <= 0.9
