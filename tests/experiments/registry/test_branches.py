"""Registries that git has merged, and promotion on evidence, on runs with made-up scores."""

import json
import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from helpers import commit, read_json, run, write
from made_up import results, run_with

from ictal import IctalError
from ictal.experiments.registry.gate import Rule
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.registry.promotion import Promotion, Selector, appoint, roll_back
from ictal.pipeline.cards import add_evaluation
from ictal.scoring.bootstrap import difference, difference_over_seeds

RELEASED = Path(__file__).parents[2] / "stored/format-1/registry"
CAREFUL = Promotion(beyond_noise=True, margin=0.05)


class Team:
    """A repository with a registry. Git ignores the pointers, so DVC is not run."""

    def __init__(self, folder):
        self.root, self._runs = folder / "repo", (folder / f"run-{n}" for n in count())
        write(self.root / ".gitignore", "/registry/*/v*/\n*.dvc\n/lock\n")
        run(self.root, "git", "init", "--initial-branch=main")

    @property
    def registry(self):
        return ModelRegistry(self.root / "registry", "detection", self.root / "lock")

    @property
    def champion(self):
        return getattr(self.registry.history.champion, "experiment", None)

    def offer(self, found, policy=None, metric="auroc"):
        """Judge a run, and return the decision about it."""
        rules = {"auroc": Rule(tolerance=0.5)}
        selector = Selector(self.registry, metric, rules, policy or Promotion())
        candidates = selector.register([run_with(found, next(self._runs))])
        selector.decide(candidates, selector.incumbent(candidates))
        return selector.registry.history.latest_decision(candidates[0].version)

    def train(self, name, skill):
        return self.offer(results([skill] * 6, name=name))

    def merged(self, one, other):
        """Do two things on two branches, and merge each into the other with plain git."""
        commit(self.root)
        for branch, work in (("one", one), ("other", other)):
            run(self.root, "git", "checkout", "-B", branch, "main")
            work()
            commit(self.root)
        champions = set()
        for ours, theirs in (("one", "other"), ("other", "one")):
            run(self.root, "git", "checkout", "-B", "main", ours)
            run(self.root, "git", "merge", "--no-edit", theirs)
            champions.add(self.champion)
        (champion,) = champions
        return champion


@pytest.fixture
def team(tmp_path):
    return Team(tmp_path)


@pytest.mark.parametrize(("skills", "winner"), [((2, 3), "b"), ((3, 2), "a"), ((2, 0.5), "a")])
def test_without_a_persons_choice_the_better_champion_stays(team, skills, winner):
    team.train("first", 1)
    assert (
        team.merged(lambda: team.train("a", skills[0]), lambda: team.train("b", skills[1]))
        == winner
    )
    history = team.registry.history
    with pytest.raises(
        IctalError, match=r"each have a version 'v2'. Name v2-\w{8} \([ab]\) or v2-"
    ):
        history.find("v2")
    assert [history.find(history.name_of(one)) for one in history.versions] == history.versions
    assert (history.name_of(history.find("v1")), team.train("c", 4).version) == ("v1", 3)
    roll_back(team.registry, "no")
    assert team.champion == winner


def test_a_rollback_outlives_the_other_branchs_promotion_and_the_next_run(team):
    team.train("first", 1)
    team.train("second", 2)
    assert (
        team.merged(lambda: roll_back(team.registry, "noisy"), lambda: team.train("b", 3))
        == "first"
    )
    team.train("b", 3)
    assert (team.champion, list(team.registry.history.demoted)) == ("first", ["second"])
    assert team.train("new", 4).action == "promote"


def test_of_two_peoples_choices_the_later_stands_and_both_are_kept(team):
    for name, skill in (("best", 3), ("a", 1), ("b", 2)):
        team.train(name, skill)

    def choose(name):
        return lambda: appoint(team.registry, team.registry.history.find(name), f"I like {name}")

    assert team.merged(choose("b"), choose("a")) == "a"
    assert [one.reason for one in team.registry.history.decisions[-2:]] == ["I like b", "I like a"]
    roll_back(team.registry, "b after all")
    assert team.champion == "b"


def test_one_model_that_both_branches_register_is_one_version(team):
    def two():
        team.train("weak", 0.5)
        team.train("same", 2)

    assert team.merged(two, lambda: team.train("same", 2)) == "same"
    assert sorted(one.experiment for one in team.registry.history.distinct) == ["same", "weak"]


def test_a_released_ledger_keeps_its_names_and_both_branches_may_migrate_it(team):
    shutil.copytree(RELEASED, team.root / "registry")
    before, released = team.registry.history, read_json(RELEASED / "ledger.json")
    assert team.merged(lambda: team.train("a", 2), lambda: team.train("b", 3)) == "b"
    after = team.registry.history
    assert [after.find(f"v{one.number}") for one in before.versions] == before.versions
    assert after.decisions[: len(before.decisions)] == before.decisions
    assert read_json(team.root / "registry/ledger.json") == released | {"format": 2}


def test_a_card_keeps_a_persons_words_and_both_branches_evaluations(team):
    team.train("first", 1)
    (version,) = team.registry.history.versions
    card = write(team.registry.card(version), "# Card\n\nDo not use on infants.")

    def evaluate(split):
        return lambda: add_evaluation(team.registry, version, results([1] * 6, split=split).cv)

    evaluate("ward A")()
    write(card, card.read_text() + "\n## My notes\n")
    team.merged(evaluate("ward B"), evaluate("ward C"))
    evaluate("ward A")()
    text = card.read_text()
    assert text.startswith("# Card\n\nDo not use on infants.\n")
    assert [text.partition("## My notes")[0].count(f"ward {name}") for name in "ABC"] == [1, 1, 1]


def seeded(seed, skill=1.0, name="a"):
    """Results in which the seed moves every patient a little, and all of them together too."""
    rng = np.random.default_rng(seed)
    found = results(skill + rng.normal(0, 0.1) + rng.normal(0, 0.05, 6), name=name)
    return found.replace(settings={"stands for": name, "seed": seed})


def test_a_change_of_seed_does_not_take_the_title_and_a_better_model_does(tmp_path):
    def changes(folder, policy):
        team = Team(tmp_path / folder)
        for seed in range(1, 12):
            team.offer(seeded(seed + 3), policy)
        return team, team.registry.history.changes - 1

    assert changes("released", Promotion())[1] > 0
    team, count = changes("careful", CAREFUL)
    assert count == 0
    assert team.offer(seeded(0, skill=1.6, name="better"), CAREFUL).action == "promote"


@pytest.mark.parametrize(
    ("policy", "skills", "outcome"),
    [
        (Promotion(), [1.5, 0.7, 1.3, 0.8, 1.1, 1], "promote"),
        (CAREFUL, [1.5, 0.7, 1.3, 0.8, 1.1, 1], "could be noise, and is under the margin of 0.05"),
        (CAREFUL, [1.1] * 6, "promote"),
        (Promotion(margin=0.05), [1.1] * 6, "under the margin"),
        (Promotion(margin=0.005), [1.5, 0.7, 1.3, 0.8, 1.1, 1], "promote"),
    ],
)
def test_what_a_challenger_must_show(team, policy, skills, outcome):
    team.train("first", 1)
    decision = team.offer(results(skills, name="b"), policy)
    assert outcome in (decision.action if outcome == "promote" else decision.reason)


def test_the_spread_between_seeds_widens_a_comparison():
    def repeated(*skills):
        first, *others = (results([skill] * 6).cv for skill in skills)
        return first.replace(repeats=others)

    old, steady, unsteady = (
        repeated(1, 1.01, 0.99),
        repeated(1.2, 1.21, 1.19),
        repeated(1.6, 0.9, 1.1),
    )
    assert min(difference_over_seeds(steady, old, "auroc").interval) > 0
    assert min(difference(unsteady, old, "auroc").interval) > 0  # Its first seed was lucky.
    for other in (old, repeated(1)):
        assert min(difference_over_seeds(unsteady, other, "auroc").interval) < 0
    means = [np.mean([one.metrics["auroc"] for one in (cv, *cv.repeats)]) for cv in (unsteady, old)]
    assert difference_over_seeds(unsteady, old, "auroc").value == pytest.approx(means[0] - means[1])


def test_the_interval_over_seeds_rarely_finds_a_gain_where_there_is_none():
    def repeated(first):
        one, *others = (seeded(seed).cv for seed in range(first, first + 3))
        return one.replace(repeats=others)

    sides = [repeated(first) for first in range(0, 24, 3)]
    pairs = [(a, b) for a in sides for b in sides if a is not b]
    wins = [
        sum(min(compare(a, b, "auroc").interval) > 0 for a, b in pairs)
        for compare in (difference, difference_over_seeds)
    ]
    assert wins[1] <= 0.05 * len(pairs) < wins[0]


def test_with_approval_the_pipeline_only_recommends(team, capsys):
    team.train("first", 1)
    for _ in range(2):
        decision = team.offer(results([2] * 6, name="b"), Promotion(approval=True))
    assert (decision.action, team.champion, len(team.registry.history.decisions)) == (
        "recommend",
        "first",
        2,
    )
    assert "ictal registry promote v2" in capsys.readouterr().err
    appoint(team.registry, team.registry.history.find("v2"), "reviewed")
    assert team.champion == "b"


def test_a_budget_of_false_alarms_outranks_the_metric(team):
    def with_rate(name, skill, rate):
        found = results([skill] * 6, name=name)
        metrics = found.cv.metrics | {"bundle_background_fp_per_day": rate}
        return found.replace(cv=found.cv.replace(metrics=metrics))

    policy = Promotion(false_alarms_per_day=12)
    team.offer(with_rate("noisy", 3, 90.0))
    assert "does not qualify" in team.offer(with_rate("quiet", 1, 5.0), policy).reason
    assert "over the budget of 12" in team.offer(with_rate("loud", 4, 13.0), policy).reason
    assert team.champion == "quiet"
    with pytest.raises(IctalError, match="needs a background corpus"):
        team.offer(results([2] * 6, name="unknown"), policy)
    assert json.dumps(Promotion().stored()) == '{"metric": "auroc"}'
