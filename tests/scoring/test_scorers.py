import json

import numpy as np
import pytest
from helpers import write_events
from hypothesis import given
from hypothesis import strategies as st
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring, SampleScoring

import ictal
from ictal.scoring.metrics import COUNTS, Events, ratios
from ictal.scoring.scorers import SCORERS, neureka
from ictal.signals.timeline import merge


def count(method, reference, hypothesis, end_s=1000):
    lists = (Events.of([merge(spans)]) for spans in (reference, hypothesis))
    return SCORERS[method].count(*lists, np.array([end_s], float))[0].tolist()


@pytest.mark.slow
def test_szcore_agrees_with_timescoring_on_thousands_of_cases():
    rng, cases = np.random.default_rng(0), []

    def events(length_s, step_s):
        edges = (
            np.unique(rng.integers(0, int(length_s / step_s) + 1, 2 * rng.integers(0, 7))) * step_s
        )
        return edges[: len(edges) // 2 * 2].round(2).reshape(-1, 2)

    for _ in range(4000):  # Coarse steps land events right on the limits of 30, 60, 90 and 300 s.
        length_s, step_s = (
            int(rng.choice([60, 400, 1500, 3600])),
            rng.choice([0.01, 0.05, 0.5, 1, 30]),
        )
        cases.append((events(length_s, step_s), events(length_s, step_s), length_s))
    references, hypotheses, lengths = zip(*cases, strict=True)
    arguments = Events.of(list(references)), Events.of(list(hypotheses)), np.array(lengths, float)
    for method, oracle, hz in (("szcore", EventScoring, 10), ("sample", SampleScoring, 1)):
        for (*lists, length_s), counts in zip(
            cases, SCORERS[method].count(*arguments), strict=True
        ):
            theirs = oracle(
                *(Annotation(list(map(tuple, spans)), hz, length_s * hz) for spans in lists)
            )
            assert counts.tolist() == [theirs.tp, theirs.refTrue - theirs.tp, theirs.fp], lists
            expected = [theirs.sensitivity, theirs.precision, theirs.f1, theirs.fpRate]
            np.testing.assert_allclose(list(ratios(counts, length_s).values()), expected)


@pytest.mark.parametrize(
    ("reference", "hypothesis", "ovlp", "taes"),
    [
        ([(20, 40)], [(30, 45)], [1, 0, 0], [0.5, 0.5, 0.25]),
        ([(20, 40)], [(22, 26), (30, 38)], [1, 0, 0], [0.6, 0.4, 0]),
        ([(20, 30), (40, 50)], [(20, 50)], [2, 0, 0], [1, 1, 1]),
        ([(50, 60)], [(10, 52), (58, 95)], [1, 0, 0], [0.4, 0.6, 2]),
        ([(20, 40)], [(40, 50)], [0, 1, 1], [0, 1, 1]),
        ([(20, 40)], [(25, 35), (40, 45)], [1, 0, 1], [0.5, 0.5, 0.25]),
        ([(20, 30), (40, 60)], [(25, 42), (45, 60)], [2, 0, 0], [0.5, 1.5, 2]),
        ([(20.9, 21.9)], [(18, 20.1), (21, 21.1)], [1, 0, 1], [-0.7, 1.7, 1]),
    ],
)
def test_counts_of_the_official_nedc_scorer(reference, hypothesis, ovlp, taes):
    assert count("ovlp", reference, hypothesis) == ovlp
    assert count("taes", reference, hypothesis) == pytest.approx(taes)


def test_every_recorded_nedc_case_through_files(shared, tmp_path):
    cases = json.loads((shared / "scoring/nedc_cases.json").read_text())["cases"]
    assert cases
    for case in cases:
        files = [
            write_events(tmp_path / f"{side}.tsv", case[side], case["duration"])
            for side in ("ref", "hyp")
        ]
        for method in ("ovlp", "taes", "epoch"):
            found = ictal.score(*files, method=method)
            assert {key: found[key] for key in COUNTS} == pytest.approx(case[method], abs=1e-8), (
                case["name"]
            )


SPANS = st.sets(st.integers(0, 800), max_size=10).map(
    lambda e: np.reshape(sorted(e)[: len(e) // 2 * 2], (-1, 2)) / 8
)


@given(SPANS, SPANS)
def test_epoch_agrees_with_sampling_each_epoch(reference, hypothesis):
    times = np.arange(0.125, 100, 0.25)[:, None]
    true, flagged = (
        ((spans[:, 0] < times) & (times <= spans[:, 1])).any(axis=1)
        for spans in (reference, hypothesis)
    )
    assert count("epoch", reference, hypothesis, 100) == [
        sum(true & flagged),
        sum(true & ~flagged),
        sum(~true & flagged),
    ]


@pytest.mark.parametrize("method", SCORERS)
@given(SPANS)
def test_a_perfect_detector_and_a_silent_one(method, spans):
    spans = spans * 16
    hits, misses, false_alarms = count(method, spans, spans, 1600)
    assert (misses, false_alarms) == (0, 0)
    assert count(method, spans, [], 1600) == [0, hits, 0]


def test_the_tolerance_score():
    assert count("tolerance", [(200, 210)], [(100, 140), (205, 206), (270, 280)]) == [1, 0, 0]
    assert count("tolerance", [(200, 210)], [(100, 139), (271, 280)]) == [0, 1, 2]


def test_the_neureka_score():
    assert neureka(0.2, 2, 19) == pytest.approx(20 - 5 - 7.5)
