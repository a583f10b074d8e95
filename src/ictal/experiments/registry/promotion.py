"""Choosing the champion: by the rules, from cross-validation alone, or by a person's decision."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from ictal.core.messages import IctalError, say
from ictal.core.settings import ADDED, Settings
from ictal.experiments.registry.gate import OTHER_FOLDS, Rule, apply_rules, why_not_comparable
from ictal.experiments.registry.history import Decision, Version
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.runs import Run
from ictal.experiments.settings import Metric
from ictal.scoring.bootstrap import Difference, difference_over_seeds
from ictal.scoring.metrics import sign_of, threshold_of
from ictal.scoring.results import Metrics, format_metric, mean_over_seeds, why_not_above_baselines

_Action = Literal["promote", "refuse", "rollback", "recommend"]
_SAID = {"promote": "promoted", "refuse": "refused", "recommend": "recommended"}
_SHIPPED_RATES = ("bundle_background_fp_per_day", "bundle_fp_per_day")


class Promotion(Settings):
    """How the champion is chosen. A candidate must also pass `gate.rules`."""

    metric: Metric = "auroc"
    """The cross-validated metric on which a candidate must beat the champion. A task that lacks
    it uses its own primary metric: `auroc` or `weighted_f1`."""
    beyond_noise: Annotated[bool, ADDED] = False
    """A candidate wins if the whole 95% interval of its gain is above 0. With neither this nor
    `margin`, any gain wins. With either, a change of seed alone never does."""
    margin: Annotated[float | None, ADDED] = Field(None, ge=0)
    """A candidate wins if it gains at least this much, whatever the interval."""
    false_alarms_per_day: Annotated[float | None, ADDED] = Field(None, gt=0)
    """A detector may raise no more than this at its bundle's threshold, on the `background` corpora
    if there are any. With `metric: bundle_event_sensitivity`, the champion is the one that finds
    most seizures within this budget."""
    approval: Annotated[bool, ADDED] = False
    """The pipeline only recommends a winner, and a person promotes it."""

    @property
    def needs_evidence(self) -> bool:
        return self.beyond_noise or self.margin is not None

    def why_not_enough(self, gain: Difference) -> str | None:
        """Say why a gain over the champion does not win, if so. Higher is better in `gain`."""
        wants = {}
        if self.beyond_noise:
            noise = "could be noise" if gain.interval else "has no interval, on so few patients"
            wants[noise] = bool(gain.interval and min(gain.interval) > 0)
        if self.margin is not None:
            wants[f"is under the margin of {self.margin:g}"] = gain.value >= self.margin
        return f"that {', and '.join(wants)}" if wants and not any(wants.values()) else None

    def why_over_budget(self, cv: Metrics) -> str | None:
        """Say so if a detector raises too many false alarms at its bundle's threshold."""
        if self.false_alarms_per_day is None or "hits" not in cv.metrics:
            return None
        rates = (mean_over_seeds(cv, metric) for metric in _SHIPPED_RATES)
        if (rate := next((rate for rate in rates if rate is not None), None)) is None:
            return "its false alarms per day are unknown"
        budget = f"over the budget of {self.false_alarms_per_day:g}"
        is_over = rate > self.false_alarms_per_day
        return f"it raises {format_metric(rate)} false alarms a day, {budget}" if is_over else None


class Candidate(NamedTuple):
    """A registered version, with its files."""

    version: Version
    run: Run

    @property
    def cv(self) -> Metrics:
        return self.run.results.cv


class Incumbent(NamedTuple):
    """Whose metrics a candidate must beat, as things stood when the ledger was read."""

    decisions: int
    """How many decisions had named a champion. Any more, and this is out of date."""
    champion: Candidate | None
    vacancy: str = ""
    """Why there is none to beat, or why the champion's metrics no longer count."""

    @property
    def needs_retraining(self) -> bool:
        """Whether the champion's settings must be cross-validated on today's data and folds."""
        return bool(self.champion and self.vacancy)


@dataclass(frozen=True)
class Selector:
    """Chooses one task's champion.

    Call `register`, then `incumbent`, then `decide`. Retraining an outdated champion can take
    hours, so the caller does that in between, while the ledger is not locked.
    """

    registry: ModelRegistry
    metric: str
    rules: Mapping[str, Rule]
    policy: Promotion = Promotion()  # noqa: RUF009

    def register(self, runs: Sequence[Run]) -> list[Candidate]:
        """Give today's runs their versions, and return them best first."""
        values = {}
        for run in runs:
            cv = run.results.cv
            if (value := mean_over_seeds(cv, self.metric)) is None:
                reason = cv.notes.get(self.metric, "it is undefined")
                raise IctalError(f"promotion.metric is {self.metric}, but {reason}. Use auroc.")
            has_rate = any(cv.metrics.get(metric) is not None for metric in _SHIPPED_RATES)
            if self.policy.why_over_budget(cv) and not has_rate:
                raise IctalError(
                    "promotion.false_alarms_per_day needs a background corpus, or 24 hours of "
                    "background in the others. Add one, or remove the key."
                )
            if why_not_comparable(cv, runs[0].results.cv):
                raise IctalError(
                    "The experiments were evaluated on different data or folds. Run `dvc repro`."
                )
            values[run] = sign_of(self.metric) * value
        ranked = sorted(runs, key=lambda run: -values[run])
        return list(map(Candidate, self.registry.register(ranked), ranked))

    def incumbent(self, candidates: Sequence[Candidate]) -> Incumbent:
        """Find the champion, and whether its metrics compare with the candidates'."""
        history, today = self.registry.history, candidates[0].run
        decisions, champion = history.changes, history.champion
        if champion is None:
            return Incumbent(decisions, None, "there was no champion")
        if same := [one for one in candidates if one.version == champion]:
            return Incumbent(decisions, same[0])
        if (run := self.registry.fetch(champion)) is None:
            return Incumbent(decisions, None, f"the files of {champion} are lost")
        if _types_of(run) != _types_of(today):
            return Incumbent(decisions, None, f"{champion} looks for other seizure types")
        if run.why_not_eligible:  # Only a person can have chosen it.
            return Incumbent(decisions, Candidate(champion, run))
        change = why_not_comparable(today.results.cv, run.results.cv) or _why_not_same_folds(
            today, run
        )
        needed = {self.metric, *self.rules} & today.results.cv.metrics.keys()
        if lacking := sorted(needed - run.results.cv.metrics.keys()):
            change = change or f"they lack {lacking[0]}"
        if not change or all(history.overruled(one.version) for one in candidates):
            return Incumbent(decisions, Candidate(champion, run))
        vacancy = f"the metrics of {champion} no longer count, since {change}"
        return Incumbent(decisions, Candidate(champion, run), vacancy)

    def decide(
        self, candidates: Sequence[Candidate], incumbent: Incumbent, retrained: Run | None = None
    ) -> bool:
        """Promote candidates until none can win, and record why the rest are refused.

        `retrained` has the champion's settings on today's data, if it needed that and they train.
        Returns False, having decided nothing, if the champion has changed since `incumbent`.
        """
        with self.registry.locked() as history:
            if history.changes != incumbent.decisions:
                return False
            to_beat, vacancy = incumbent.champion, incumbent.vacancy
            if to_beat:  # A person's choice stands against the runs that they could have chosen.
                candidates = [one for one in candidates if not history.overruled(one.version)]
            if incumbent.needs_retraining:
                to_beat, vacancy = self._succeed(retrained, vacancy)
            while True:
                champion = self.registry.history.champion
                others = [one for one in candidates if one.version != champion]
                verdicts = [(one, self._judge(one, to_beat, vacancy)) for one in others]
                if not (wins := [pair for pair in verdicts if pair[1].action == "promote"]):
                    break
                to_beat = wins[0][0]
                self._record(*wins[0])
            for refusal in verdicts:
                self._record(*refusal)
        return True

    def _succeed(self, retrained: Run | None, vacancy: str) -> tuple[Candidate | None, str]:
        """Let the retrained champion take the outdated one's place, if it passes the rules."""
        if retrained is None:
            return None, f"{vacancy}, and its settings do not train on today's data"
        successor = Candidate(self.registry.register([retrained])[0], retrained)
        if self.registry.history.overruled(successor.version):
            return successor, ""  # A person passed it over, so it only sets the mark to beat.
        vacancy += f"; its settings were cross-validated again as {successor.version}"
        self._record(successor, decision := self._judge(successor, None, vacancy))
        return None if decision.action == "refuse" else successor, vacancy

    def _judge(self, candidate: Candidate, to_beat: Candidate | None, vacancy: str) -> Decision:
        version, cv = candidate.version, candidate.cv
        if to_beat and (unlike := to_beat.run.why_not_eligible):
            reason = f"only a person can replace {to_beat.version}, which {unlike}."
            return _decision("refuse", version, "pipeline", reason)
        if to_beat and (costly := self.policy.why_over_budget(to_beat.cv)):
            vacancy, to_beat = f"{to_beat.version} does not qualify: {costly}", None
        findings = apply_rules(self.rules, cv, to_beat.cv if to_beat else None)
        faults = [str(finding) for finding in findings if finding.fails]
        if demoted := self.registry.history.demoted.get(version.settings_digest):
            faults.append(f"a person removed {demoted}, which has the same settings")
        if costly := self.policy.why_over_budget(cv):
            faults.append(costly)
        score = f"{self.metric} {format_metric(mean_over_seeds(cv, self.metric))}"
        score += f" over {len(cv.repeats) + 1} seeds" if cv.repeats else ""
        score += f" at {threshold}" if (threshold := threshold_of(self.metric)) else ""
        if weak := why_not_above_baselines(cv, self.metric):
            score += f" ({weak})"
        if to_beat is None:
            wins, reason = True, f"{score}, and {vacancy}"
        else:
            change, sign = difference_over_seeds(cv, to_beat.cv, self.metric), sign_of(self.metric)
            wins = sign * change.value > 0
            verb, by = "beats" if wins else "does not beat", format_metric(*change, "+")
            reason = f"{score} {verb} {to_beat.version}: {by} on the same patients"
            if self.policy.needs_evidence and _differ_only_in_seed(candidate.run, to_beat.run):
                faults.append("only its seed is different")
            elif weak := self.policy.why_not_enough(_signed(change, sign)):
                faults.append(weak)
        if wins and faults:
            wins, reason = False, f"{reason}; but {'; '.join(faults)}"
        action: _Action = (
            "refuse" if not wins else "recommend" if self.policy.approval else "promote"
        )
        parts = [f"{reason}.", cv.operating_point, f"Data: {version.data}."]
        return _decision(action, version, "pipeline", " ".join(filter(None, parts)))

    def _record(self, candidate: Candidate, decision: Decision) -> None:
        history, version = self.registry.history, candidate.version
        latest = history.latest_decision(version)
        is_repeat = latest and (latest.action, latest.reason) == (decision.action, decision.reason)
        if decision.names_champion or not is_repeat:
            self.registry.decide(decision)
        say(f"{history.describe(version)} is {_SAID[decision.action]}: {decision.reason}")
        if decision.action == "recommend":
            task, name = self.registry.task, history.name_of(version)
            say(f"To approve it, run `ictal registry promote {name} --task {task} --reason TEXT`.")


def _decision(
    action: _Action, version: Version, by: Literal["pipeline", "person"], reason: str
) -> Decision:
    return Decision(action=action, version=version.number, by=by, reason=reason, id=version.id)


def _signed(change: Difference, sign: int) -> Difference:
    return Difference(sign * change.value, change.interval and [sign * x for x in change.interval])


def _differ_only_in_seed(new: Run, old: Run) -> bool:
    """With the same seed, a difference comes from the code, and is judged as any other."""
    ours, theirs = (dict(run.results.settings) | {"repeats": 1} for run in (new, old))
    if ours.pop("seed", 0) == theirs.pop("seed", 0):
        return False
    if old.training.unseeded_digest:
        return new.training.unseeded_digest == old.training.unseeded_digest
    return ours == theirs


def _types_of(run: Run) -> list[object]:
    return [run.results.settings.get(key) for key in ("targets", "classes")]


def _why_not_same_folds(new: Run, old: Run) -> str | None:
    """The earliest results have no digest of their folds, but a run lists each fold's patients."""
    ours, theirs = (sorted(fold.patients for fold in run.training.folds) for run in (new, old))
    return None if ours == theirs else OTHER_FOLDS


def appoint(registry: ModelRegistry, version: Version, reason: str) -> None:
    """Make a version the champion, whatever its metrics."""
    registry.require(version)
    with registry.locked() as history:
        if version != history.champion:
            registry.decide(_decision("promote", version, "person", reason))


def roll_back(registry: ModelRegistry, reason: str) -> None:
    """Make the champion before this one the champion again."""
    with registry.locked() as history:
        *earlier, champion = history.champions or [history.find("champion")]
        if not earlier:
            raise IctalError(
                f"{champion} is the first champion, so there is none to go back to. "
                "Choose another with `ictal registry promote VERSION`."
            )
        registry.require(earlier[-1])
        registry.decide(_decision("rollback", earlier[-1], "person", reason))
