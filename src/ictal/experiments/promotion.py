"""Choosing the champion, from cross-validation alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ictal.core.errors import IctalError
from ictal.core.progress import say
from ictal.core.settings import Settings
from ictal.experiments.experiment import Metric
from ictal.experiments.ledger import Decision, Version
from ictal.experiments.registry import ModelRegistry
from ictal.experiments.rules import Rule, against_comparing, apply_rules
from ictal.experiments.runs import Run
from ictal.report.markdown import figure
from ictal.scoring.tallies import HIGHER_IS_BETTER, difference


class Promotion(Settings):
    """How the champion is chosen. A challenger must also pass `gate.rules`."""

    metric: Metric = "auroc"
    """The cross-validated metric on which a challenger must beat the holder."""


@dataclass(frozen=True)
class Contest:
    registry: ModelRegistry
    metric: str
    rules: Mapping[str, Rule]
    retrain: Callable[[Run], Run]
    """Trains and cross-validates an earlier run's settings on today's data."""

    def hold(self, runs: list[Run]) -> None:
        """Register today's runs, and let each challenge the champion, best first."""
        for run in runs:
            if (cv := run.results["cv"])["metrics"][self.metric] is None:
                reason = cv["notes"].get(self.metric, "it is undefined")
                raise IctalError(f"promotion.metric is {self.metric}, but {reason}. Use auroc.")
        sign = -1 if HIGHER_IS_BETTER[self.metric] else 1
        runs = sorted(runs, key=lambda run: sign * run.results["cv"]["metrics"][self.metric])
        history = self.registry.history
        everyone = list(zip(self.registry.register(runs), runs, strict=True))
        entrants = [(version, run) for version, run in everyone if not history.overruled(version)]
        holder = history.champion
        held = self.registry.fetch(holder) if holder else None
        vacancy = f"the files of {holder} are lost" if holder else "there was no champion"
        if holder and not held:
            entrants = everyone
        elif (
            entrants
            and held
            and (why := against_comparing(runs[0].results["cv"], held.results["cv"]))
        ):
            vacancy = f"the figures of {holder} no longer count, since {why}"
            try:
                heir, run = self._heir(held, everyone)
            except IctalError:
                held, vacancy = None, f"{vacancy}, and its settings do not train on today's data"
            else:
                vacancy += f"; its settings were cross-validated on today's data as {heir}"
                # An heir that a person has passed over is only the mark to beat.
                stands = history.overruled(heir) or self._challenge(heir, run, None, vacancy)
                held, entrants = run if stands else None, [e for e in entrants if e[0] != heir]
        for version, run in entrants:
            if version != history.champion and self._challenge(version, run, held, vacancy):
                held = run

    def _heir(self, held: Run, entrants: list[tuple[Version, Run]]) -> tuple[Version, Run]:
        """Find or make the run that has the holder's settings and today's data."""
        for version, run in entrants:
            if run.results["settings"] == held.results["settings"]:
                return version, run
        say("The data has changed, so the champion's settings are cross-validated on it again.")
        run = self.retrain(held)
        return self.registry.register([run])[0], run

    def _challenge(self, version: Version, run: Run, held: Run | None, vacancy: str) -> bool:
        history, new = self.registry.history, run.results["cv"]
        old = held.results["cv"] if held else None
        findings = apply_rules(self.rules, new, old)
        faults = [str(f) for f in findings if f.outcome not in ("pass", "skipped")]
        score = f"{self.metric} {figure(new['metrics'][self.metric])}"
        if old is None:
            wins, reason = True, f"{score}, and {vacancy}"
        else:
            change = difference(new, old, self.metric)
            wins = change.value > 0 if HIGHER_IS_BETTER[self.metric] else change.value < 0
            verb = "beats" if wins else "does not beat"
            reason = (
                f"{score} {verb} {history.champion}: {figure(*change, '+')} on the same patients"
            )
        if wins and faults:
            wins, reason = False, f"{reason}; but {'; '.join(faults)}"
        decision = Decision(
            action="promote" if wins else "refuse",
            version=version.number,
            by="pipeline",
            reason=f"{reason}. Data: {version.data}.",
        )
        if wins or decision != history.latest_decision(version):
            self.registry.decide(decision)
        say(f"{version} is {'promoted' if wins else 'refused'}: {decision.reason}")
        return wins


def appoint(registry: ModelRegistry, version: Version, reason: str) -> None:
    """Make a version the champion, whatever its figures."""
    registry.require(version)
    if version != registry.history.champion:
        registry.decide(
            Decision(action="promote", version=version.number, by="person", reason=reason)
        )


def roll_back(registry: ModelRegistry, reason: str) -> None:
    """Make the champion before this one the champion again."""
    *earlier, champion = registry.history.reigns or [registry.history.find("champion")]
    if not earlier:
        raise IctalError(
            f"{champion} is the first champion, so there is none to go back to. "
            "Choose another with `ictal registry promote VERSION`."
        )
    registry.require(earlier[-1])
    registry.decide(
        Decision(action="rollback", version=earlier[-1].number, by="person", reason=reason)
    )
