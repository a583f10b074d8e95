"""The ledger and the choice of a champion, on runs with made-up scores."""

import subprocess
import sys
from itertools import count

import pytest
from helpers import run, write
from made_up import results, run_with

from ictal.experiments.registry.gate import Rule
from ictal.experiments.registry.history import Decision
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.registry.promotion import Selector, appoint, roll_back

RULES = {"auroc": Rule(tolerance=0.02, floor=0.5)}


@pytest.fixture
def registry(tmp_path):
    """Opens the registry anew, as another process would. Git ignores it, so DVC is not run."""
    run(tmp_path, "git", "init")
    write(tmp_path / ".gitignore", "/registry\n")
    return lambda task="detection": ModelRegistry(tmp_path / "registry", task, tmp_path / "lock")


@pytest.fixture
def trained(tmp_path):
    folders = (tmp_path / f"run-{number}" for number in count())

    def make(name, skill, held_out=None, **cv):
        return run_with(results([skill] * 6, name=name, **cv), next(folders), held_out)

    return make


def select(registry, *runs, retrained=None):
    selector = Selector(registry, "auroc", RULES)
    candidates = selector.register(runs)
    assert selector.decide(candidates, selector.incumbent(candidates), retrained)
    return registry.history


def actions(registry):
    return [(decision.action, decision.version) for decision in registry().history.decisions]


def test_the_best_is_promoted_and_judging_again_adds_nothing(registry, trained):
    runs = trained("worse", 1), trained("better", 2), trained("useless", -1)
    for _ in range(2):
        assert select(registry(), *runs).champion.experiment == "better"
        assert actions(registry) == [("promote", 1), ("refuse", 2), ("refuse", 3)]


def test_a_rollback_survives_a_decision_by_one_who_read_the_ledger_before_it(registry, trained):
    select(registry(), trained("first", 1))
    select(registry(), trained("second", 2))
    earlier = registry()
    roll_back(registry(), "it is noisy")
    earlier.decide(
        Decision(
            action="refuse",
            version=2,
            by="pipeline",
            reason="late",
            id=earlier.history.versions[1].id,
        )
    )
    assert actions(registry)[-2:] == [("rollback", 1), ("refuse", 2)]
    assert registry().history.champion.experiment == "first"


def test_one_task_does_not_overwrite_anothers_decisions(registry, trained):
    other = registry("ecg-detection")
    select(registry(), trained("first", 1))
    other.register([trained("heart", 1)])
    assert registry().history.champion.experiment == "first"


def test_two_who_register_at_once_get_different_numbers(registry, trained):
    one, other = registry(), registry()
    numbers = [
        own.register([trained(name, 1)])[0].number for own, name in [(one, "a"), (other, "b")]
    ]
    assert numbers == [1, 2]
    assert [version.experiment for version in registry().history.versions] == ["a", "b"]


@pytest.mark.slow
def test_processes_that_write_side_by_side_lose_no_decision(registry, trained, tmp_path):
    select(registry(), trained("first", 1))
    script = """
import sys
from pathlib import Path
from ictal.experiments.registry.history import Decision
from ictal.experiments.registry.ledger import ModelRegistry
registry = ModelRegistry(Path("registry"), "detection", Path("lock"))
own = registry.history.champion.id
print(flush=True), input()
for number in range(60):
    reason = f"{sys.argv[1]}{number}"
    registry.decide(Decision(action="refuse", version=1, by="person", reason=reason, id=own))
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": tmp_path}
    writers = [subprocess.Popen([sys.executable, "-c", script, name], **pipes) for name in "ab"]
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        writer.stdin.write(b"\n")
        writer.stdin.flush()
    for writer in writers:
        writer.communicate()
    assert len({decision.reason for decision in registry().history.decisions}) == 1 + 2 * 60


def test_if_the_champion_changes_meanwhile_the_candidates_are_judged_again(registry, trained):
    select(registry(), trained("first", 1))
    select(registry(), trained("second", 2))
    selector = Selector(registry(), "auroc", RULES)
    candidates = selector.register([trained("between", 1.5)])
    outdated = selector.incumbent(candidates)
    roll_back(registry(), "it is noisy")
    assert not selector.decide(candidates, outdated)
    assert actions(registry)[-1] == ("rollback", 1)
    assert selector.decide(candidates, selector.incumbent(candidates))
    assert "beats v1 (first)" in registry().history.decisions[-1].reason


def test_a_persons_choice_stands_against_the_runs_that_they_saw(registry, trained):
    runs = trained("better", 2), trained("chosen", 1)
    appoint(own := registry(), select(own, *runs).find("chosen"), "it is smaller")
    assert select(registry(), *runs).champion.experiment == "chosen"


@pytest.mark.parametrize(
    ("before", "now"),
    [
        ({"folds_digest": "one"}, {"folds_digest": "other"}),
        ({}, {"folds_digest": "other", "split": "2 folds"}),
        ({}, {"folds_digest": "other", "held_out": [["p0"], ["p1"], ["p2"]]}),
    ],
)
def test_on_other_folds_the_champion_is_measured_again(registry, trained, before, now):
    select(registry(), trained("old", 1, **before))
    selector = Selector(registry(), "auroc", RULES)
    candidates = selector.register([trained("new", 1.5, **now)])
    incumbent = selector.incumbent(candidates)
    assert incumbent.needs_retraining
    assert "the split has changed" in incumbent.vacancy
    # The new folds are easier, so the old settings do better on them than the candidate does.
    selector.decide(candidates, incumbent, trained("old", 2, **now))
    assert str(registry().history.champion) == "v3 (old)"


def test_on_the_same_folds_an_older_champion_is_not_measured_again(registry, trained):
    select(registry(), trained("old", 1))
    selector = Selector(registry(), "auroc", RULES)
    candidates = selector.register([trained("new", 2, folds_digest="one")])
    assert not selector.incumbent(candidates).needs_retraining
