import re

import numpy as np
import pandas as pd
import pytest
from helpers import record
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from ictal.scoring.events import event_curves
from ictal.scoring.postprocess import STEPS, PostProcess
from ictal.scoring.reference import Reference
from ictal.signals.recording import Segment
from ictal.signals.timeline import Timeline

HALF = {"name": "threshold", "value": 0.5}


def chain(*steps):
    return PostProcess([STEPS.create(step) for step in steps])


def flagged(text, *steps):
    """Run steps over a line of 0 and 1, in which a bar is a gap."""
    timeline = Timeline([Segment(100 * i, len(part)) for i, part in enumerate(text.split("|"))])
    own, raw = chain(*steps), np.array(list(text.replace("|", "")), np.float32)
    return "".join(str(int(flag)) for flag in own.flags(own.scores(raw, timeline), timeline))


def test_filters_agree_with_pandas_and_scipy_within_each_segment():
    raw, timeline = (
        np.random.default_rng(0).random(50).astype(np.float32),
        Timeline([Segment(0, 30), Segment(99, 20)]),
    )
    oracles = {
        "smooth": lambda part: pd.Series(part).rolling(7, center=True, min_periods=1).mean(),
        "median": lambda part: ndimage.median_filter(part, 7),
    }
    for name, oracle in oracles.items():
        found = STEPS.create({"name": name, "window_s": 7}).apply(raw, timeline)
        np.testing.assert_allclose(found, np.r_[oracle(raw[:30]), oracle(raw[30:])], atol=1e-6)


def test_a_median_of_seven_segments():
    by_segment = np.random.default_rng(0).random(30).astype(np.float32)
    step = STEPS.create({"name": "median", "window_s": 70, "step_s": 10})
    found = step.apply(by_segment.repeat(10)[:294], Timeline([Segment(0, 294)]))
    np.testing.assert_array_equal(found, ndimage.median_filter(by_segment, 7).repeat(10)[:294])
    with pytest.raises(ValueError, match=r"odd multiple of step_s \(10\): try 70"):
        STEPS.create({"name": "median", "window_s": 60, "step_s": 10})


@given(st.lists(st.text("01", min_size=1, max_size=40), min_size=1, max_size=3))
def test_absorbing_agrees_with_a_regular_expression(parts):
    def absorbed(part):
        out = ["0"] * len(part)
        for event in re.finditer("1{3,}(0{1,3}1+)*", part):
            out[event.start() : event.end()] = "1" * len(event[0])
        return "".join(out)

    step = {"name": "absorb", "min_s": 3, "gap_s": 4}
    assert flagged("|".join(parts), HALF, step) == "".join(map(absorbed, parts))


def test_the_order_of_steps_matters_and_none_crosses_a_gap():
    bridge, shortest = {"name": "bridge", "gap_s": 1}, {"name": "min-length", "min_s": 3}
    assert flagged("1010011|011", HALF, bridge) == "1110011011"
    assert flagged("1010011|100", HALF, bridge, shortest) == "1110000000"
    assert flagged("1010011|100", HALF, shortest, bridge) == "0000000000"


@pytest.mark.parametrize(
    ("steps", "message"), [(["smooth"], "Exactly one"), (["bridge", "threshold"], "after")]
)
def test_impossible_chains(steps, message):
    with pytest.raises(ValueError, match=message):
        chain(*steps)


@pytest.mark.parametrize(
    ("rule", "counts"),
    [
        ({"rule": "event-f1"}, [3, 1, 1]),
        ({"rule": "precision", "min_recall": 0.4}, [2, 2, 0]),
        ({"rule": "precision", "min_recall": 0.75}, [4, 0, 5]),
        ({"rule": "sensitivity", "max_fp_per_day": 0}, [2, 2, 0]),
        ({"rule": "sensitivity", "max_fp_per_day": 4}, [3, 1, 1]),
        ({"rule": "sensitivity", "max_fp_per_day": 5}, [4, 0, 5]),
    ],
)
def test_threshold_rules(rule, counts):
    reference = Reference(
        [record("p", [(t, t + 10) for t in (1000, 2000, 3000, 4000)], [(0, 86400)])]
    )
    scores = np.zeros(86400, np.float32)
    for thousand, peak in enumerate([0.9, 0.8, 0.6, 0.2, 0.7, 0.3, 0.3, 0.3, 0.3], start=1):
        scores[1000 * thousand :][:10] = peak
    own = chain({"name": "threshold", **rule})
    flags = own.at(own.choose(reference, scores).value).flags(scores, reference.timeline)
    assert reference.count_events(reference.events(flags))[0].tolist() == counts


def test_curves_count_by_threshold_and_leave_out_the_endless_alarm():
    reference = Reference([record(spans=[(10, 20), (50, 60)], code="sz_foc")])
    scores = np.full(100, 0.1, np.float32)
    scores[10:20], scores[30:35], scores[50:60] = 0.9, 0.6, 0.3
    found, by_onset = event_curves(reference, scores, chain(HALF), "ovlp")
    levels = np.array(found["threshold"])
    assert 0.1 < levels.min() < 0.15
    expected = (levels < 0.3) / 2 + (levels < 0.9) / 2
    assert found["sensitivity"] == by_onset["focal"] == expected.tolist()
    assert found["false_alarms"] == (levels < 0.6).tolist()
