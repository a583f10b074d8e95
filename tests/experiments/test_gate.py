import numpy as np
import pytest
from helpers import ROOT, record

from ictal.experiments.registry.gate import Baseline, Gate, judge
from ictal.pipeline.params import Params
from ictal.scoring.detection import evaluate
from ictal.scoring.postprocess import STEPS, PostProcess
from ictal.scoring.reference import Reference

DEFAULT = Params.load(ROOT / "params.yaml").gate


def results(skills, onset_s=100):
    """One experiment's results, for patients whose seizures stand out by `skills`."""
    reference = Reference(
        [record(f"p{i}", [(onset_s, 400)], [(0, 600)]) for i in range(len(skills))]
    )
    shift = reference.labels * np.repeat(skills, 600)
    scores = (1 / (1 + np.exp(-np.random.default_rng(0).normal(shift)))).astype(np.float32)
    part = evaluate(reference, scores, scores > 0.7, PostProcess([STEPS.create("threshold")]), 19)
    return {"task": "detection", "cv": part | {"split": "folds"}, "optimistic": False}


BASE = {"a": results([2] * 10)}


def verdict(new, old=BASE, unrun=(), spent=(), stale=(), **gate):
    own = Gate(**({"rules": {"auroc": {"tolerance": 0.02, "large_drop": 0.1}}} | gate))
    return judge(new, Baseline("main", old, unrun, None, spent), own, stale)


def test_noise_passes_and_a_steady_drop_of_the_same_size_fails():
    one_patient, all_patients = results([2] * 9 + [0]), results([1.66] * 10)
    drops = [
        BASE["a"]["cv"]["metrics"]["auroc"] - r["cv"]["metrics"]["auroc"]
        for r in (one_patient, all_patients)
    ]
    assert drops == pytest.approx([0.04, 0.04], abs=0.005)
    assert [
        verdict({"a": new}).status for new in (one_patient, all_patients, results([3] * 10))
    ] == [0, 1, 0]


def test_a_large_drop_fails_however_few_the_patients():
    old = {"a": results([2, 2])}
    assert [verdict({"a": results([skill] * 2)}, old).status for skill in (1.7, 0.5)] == [0, 1]


@pytest.mark.parametrize("bound", [{"floor": 0.99}, {"ceiling": 0.6}])
def test_bounds_hold_even_for_an_accepted_change(bound):
    assert (
        verdict(BASE, rules={"auroc": {"tolerance": 1, **bound}}, accept="on purpose").status == 1
    )


def test_lower_is_better_for_false_alarms():
    def with_alarms(count):
        own = results([2] * 10)
        for row in own["cv"]["patients"].values():
            row["events"][2] = count
        own["cv"]["metrics"]["fp_per_day"] = count * 144.0
        return {"a": own}

    rules = {"fp_per_day": {"tolerance": 6}}
    assert [verdict(with_alarms(n), with_alarms(1), rules=rules).status for n in (0, 2)] == [0, 1]


@pytest.mark.parametrize(
    ("new", "options", "cause"),
    [
        ({"b": BASE["a"]}, {}, "a is at main, but has no results now"),
        (
            BASE | {"b": BASE["a"]},
            {"unrun": ["b"]},
            "b is in the params at main, but has no results",
        ),
        (BASE, {"old": {}}, "main has no results"),
        ({"a": results([2] * 9)}, {}, "the patients differ: 0 added and 1 gone"),
        ({"a": results([2] * 10, 101)}, {}, "recordings or labels have changed"),
        (
            BASE,
            {"rules": {"fp_per_day": {"tolerance": 1}}},
            "fp_per_day has no value, since a daily rate",
        ),
        (
            BASE,
            {"rules": {"fp_per_day": {"tolerance": 1, "if_borne": True}}},
            "bears none of the rules",
        ),
        (BASE, {"stale": ["stale"], "accept": "on purpose"}, "stale"),
    ],
)
def test_it_never_passes_by_default(new, options, cause):
    found = verdict(new, **options)
    assert found.status == 2
    assert cause in found.causes[0]
    assert cause in found.markdown


def test_a_regression_outranks_what_cannot_be_compared():
    assert (
        verdict({"a": results([0.5] * 10)}, BASE | {"gone": BASE["a"]}, stale=["stale"]).status == 1
    )


def test_a_reason_accepts_a_change_once():
    worse = {"a": results([0.5] * 10)}
    accepted = verdict(worse, accept="a smaller model")
    assert accepted.status == 0
    assert "Accepted (a smaller model)" in accepted.markdown
    assert verdict(worse, spent=["a smaller model"], accept="a smaller model").status == 1


def test_the_defaults_skip_what_the_data_cannot_bear_and_changed_rules_are_pointed_out():
    found = judge(BASE, Baseline("main", BASE, rules={"auroc": {"tolerance": 0}}), DEFAULT, [])
    assert found.status == 0
    assert "skipped" in found.markdown
    assert "The rules differ" in found.markdown
    assert (
        "The rules differ"
        not in judge(
            BASE, Baseline("main", BASE, rules=DEFAULT.dump()["rules"]), DEFAULT, []
        ).markdown
    )
