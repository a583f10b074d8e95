import numpy as np
import pytest
from helpers import record
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

from ictal.scoring.operating_point import MOST_IN_ALARM, Scored, seconds_needed
from ictal.scoring.postprocess import STEPS, PostProcess
from ictal.scoring.reference import Reference

HOUR = 3600


def scored(raw, spans=(), own=0.5, people=1):
    length = len(raw) // people
    records = [record(f"p{n}", spans, segments=[(0, length)]) for n in range(people)]
    steps = [{"name": "threshold", "value": own}, {"name": "min-length", "min_s": 3}]
    return Scored.of(Reference(records), raw, PostProcess([*map(STEPS.create, steps)]))


def bursts(hours, seed):
    """Quiet, with a burst of random height every 10 minutes."""
    raw, rng = np.full(hours * HOUR, 0.01), np.random.default_rng(seed)
    for start in range(300, len(raw), 600):
        raw[start : start + 8] = rng.uniform(0.1, 0.9)
    return raw


def test_the_hours_that_a_budget_needs_are_those_of_poissons_interval():
    assert seconds_needed(12) / HOUR == pytest.approx(chi2.ppf(0.975, 2) / 2 * 24 / 12)


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([12, 30, 60]))
def test_the_threshold_allows_as_many_alarms_as_the_interval_does(seed, budget):
    raw = bursts(24, seed)
    raw[5000:5040] = 0.95
    found = (own := scored(raw, [(5000, 5040)])).for_budget(budget)
    labels, flags = own.reference.labels == 1, own.flags(found.threshold)
    oracle = EventScoring(Annotation(labels, 1), Annotation(flags, 1))
    assert (found.hits, found.false_alarms.count) == (oracle.tp, oracle.fp)

    def upper(count):
        return chi2.ppf(0.975, 2 * count + 2) / 2 * 86400 / found.seizure_free_s

    assert upper(oracle.fp) <= budget < upper(oracle.fp + 2)


def test_the_budget_holds_on_new_recordings():
    thresholds = [scored(bursts(12, seed)).for_budget(24).threshold for seed in range(20)]
    new = scored(bursts(480, 99))
    rates = [new.at(threshold).false_alarms.per_day for threshold in thresholds]
    assert np.mean(np.less_equal(rates, 24)) >= 0.9
    assert np.mean(rates) > 6


def test_an_alarm_that_never_stops_is_not_taken_for_a_quiet_detector():
    # At the lowest thresholds each of these short recordings is one event, which the budget allows.
    raw = np.random.default_rng(0).uniform(0.3, 0.6, 4 * 280)
    own = scored(raw, people=4)
    assert own.at(0).is_surely_within(1000)
    found = own.for_budget(1000)
    assert found.threshold > 0.4
    assert 0 < found.in_alarm <= MOST_IN_ALARM


def test_too_few_hours_raise_a_threshold_but_never_lower_it():
    raw = bursts(1, 0)
    assert scored(raw, own=0.95).for_budget(12).threshold == 0.95
    found = scored(raw, own=0.05).for_budget(12)
    assert (found.threshold, found.false_alarms.count) == (pytest.approx(raw.max()), 0)
    assert not found.is_surely_within(12)


def test_unscored_time_is_not_quiet_time():
    raw = bursts(10, 0)
    raw[HOUR:] = np.nan
    assert scored(raw).for_budget(12).seizure_free_s == HOUR


def test_stretches_too_short_for_an_alarm_are_not_quiet_time():
    raw = bursts(10, 0)
    raw[HOUR::3] = np.nan
    found = scored(raw).for_budget(48)
    assert (found.seizure_free_s, found.threshold >= 0.5) == (HOUR, True)


def test_a_sensitivity_takes_the_highest_threshold_that_reaches_it():
    raw, spans = np.full(HOUR, 0.2), [(at, at + 20) for at in (500, 1000, 1500, 2000)]
    for (start, stop), height in zip(spans, (0.9, 0.7, 0.4, 0.1), strict=True):
        raw[start:stop] = height
    own = scored(raw, spans)
    assert own.for_sensitivity(0.5)[:3] == (0.7, 2, 2)
    assert own.for_sensitivity(1)[:3] == (0.4, 3, 1)  # The last is below the background.
    assert scored(np.full(HOUR, 0.2), spans).for_sensitivity(1) is None
    assert scored(np.full(HOUR, np.nan), spans).for_sensitivity(1) is None
