import pytest
from helpers import ROOT
from made_up import results

from ictal import IctalError
from ictal.experiments.registry.gate import Baseline, Gate, judge
from ictal.pipeline.params import Params
from ictal.report.summary import gate_markdown

DEFAULT = Params.load(ROOT / "params.yaml").gate
BASE = {"a": results([2] * 10)}


def verdict(new, old=BASE, unrun=(), spent=(), stale=(), **gate):
    own = Gate(**({"rules": {"auroc": {"tolerance": 0.02, "large_drop": 0.1}}} | gate))
    return judge(new, Baseline("main", old, unrun, None, spent), own, stale)


def test_noise_passes_and_a_steady_drop_of_the_same_size_fails():
    one_patient, all_patients = results([2] * 9 + [0]), results([1.66] * 10)
    drops = [
        BASE["a"].cv.metrics["auroc"] - r.cv.metrics["auroc"] for r in (one_patient, all_patients)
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
        cv = BASE["a"].cv
        patients = {name: one.replace(events=[1, 0, count]) for name, one in cv.patients.items()}
        metrics = cv.metrics | {"fp_per_day": count * 144.0}
        return {"a": BASE["a"].replace(cv=cv.replace(patients=patients, metrics=metrics))}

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
            {"rules": {"fp_per_day": {"tolerance": 1, "skip_if_undefined": True}}},
            "every rule was skipped",
        ),
        (BASE, {"stale": ["stale"], "accept": "on purpose"}, "stale"),
    ],
)
def test_it_never_passes_by_default(new, options, cause):
    found = verdict(new, **options)
    assert found.status == 2
    assert cause in found.causes[0]
    assert cause in gate_markdown("main", new, found)


def test_a_regression_outranks_what_cannot_be_compared():
    assert (
        verdict({"a": results([0.5] * 10)}, BASE | {"gone": BASE["a"]}, stale=["stale"]).status == 1
    )


def test_a_reason_accepts_a_change_once():
    worse = {"a": results([0.5] * 10)}
    accepted = verdict(worse, accept="a smaller model")
    assert accepted.status == 0
    assert "Accepted (a smaller model)" in gate_markdown("main", worse, accepted)
    assert verdict(worse, spent=["a smaller model"], accept="a smaller model").status == 1


def test_the_defaults_skip_undefined_metrics_and_changed_rules_are_pointed_out():
    def shown(rules):
        found = judge(BASE, Baseline("main", BASE, rules=rules), DEFAULT, [])
        assert found.status == 0
        return gate_markdown("main", BASE, found)

    assert "skipped" in shown(None)
    assert "The rules differ" in shown({"auroc": {"tolerance": 0}})
    assert "The rules differ" not in shown(DEFAULT.dump()["rules"])


def test_a_rule_under_its_former_name_is_the_same_rule():
    former, present = (
        {"auroc": {"tolerance": 0, key: True}} for key in ("if_borne", "skip_if_undefined")
    )
    assert Gate(rules=former) == Gate(rules=present)
    with pytest.raises(IctalError, match="if_borne is the former name of skip_if_undefined"):
        Gate.parse({"rules": {"auroc": former["auroc"] | {"skip_if_undefined": False}}}, "params")


@pytest.mark.parametrize(
    ("before", "now", "cause"),
    [
        (
            {"folds_digest": "one"},
            {"folds_digest": "other"},
            "the same patients are in other folds",
        ),
        ({}, {"folds_digest": "other", "split": "2 folds"}, "from 5 folds to 2 folds"),
        ({"folds_digest": "one"}, {"folds_digest": "one"}, None),
        ({}, {"folds_digest": "one"}, None),
    ],
)
def test_a_change_of_split_is_not_taken_for_a_change_of_model(before, now, cause):
    old, new = ({"a": BASE["a"].replace(cv=BASE["a"].cv.replace(**cv))} for cv in (before, now))
    found = verdict(new, old)
    assert found.status == (2 if cause else 0)
    assert all(cause in text for text in found.causes)
    assert verdict(new, old, accept="a new split").status == 0
