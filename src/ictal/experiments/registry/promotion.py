"""Choosing the champion, from cross-validation alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ictal.core.messages import IctalError, say
from ictal.core.settings import Settings
from ictal.experiments.registry.gate import Rule, apply_rules, why_not_comparable
from ictal.experiments.registry.ledger import Decision, ModelRegistry, Version
from ictal.experiments.runs import Run
from ictal.experiments.settings import Metric
from ictal.models.base import TrainingError
from ictal.report.markdown import figure, why_not_above_baselines
from ictal.scoring.bootstrap import Figures, difference
from ictal.scoring.tasks import HIGHER_IS_BETTER
from ictal.signals.montages import MissingChannelsError


class Promotion(Settings):
    """How the champion is chosen. A challenger must also pass `gate.rules`."""

    metric: Metric = "auroc"
    """The cross-validated metric on which a challenger must beat the holder. A task that lacks
    it uses its own headline: `auroc` or `weighted_f1`."""


class _Entrant(NamedTuple):
    version: Version
    run: Run

    @property
    def cv(self) -> Figures:
        return self.run.results["cv"]


class _Title(NamedTuple):
    """The entrant to beat or, if there is none, why."""

    holder: _Entrant | None
    vacancy: str = ""


@dataclass(frozen=True)
class Contest:
    registry: ModelRegistry
    metric: str
    rules: Mapping[str, Rule]
    retrain: Callable[[Run], Run]
    """Trains and cross-validates an earlier run's settings on today's data."""

    def hold(self, runs: list[Run]) -> None:
        """Register today's runs, and let them challenge the champion until none can win."""
        for run in runs:
            if (cv := run.results["cv"])["metrics"][self.metric] is None:
                reason = cv["notes"].get(self.metric, "it is undefined")
                raise IctalError(f"promotion.metric is {self.metric}, but {reason}. Use auroc.")
            if why_not_comparable(cv, runs[0].results["cv"]):
                raise IctalError(
                    "The experiments were evaluated on different data. Run `dvc repro`."
                )
        sign = -1 if HIGHER_IS_BETTER[self.metric] else 1
        runs = sorted(runs, key=lambda run: sign * run.results["cv"]["metrics"][self.metric])
        everyone = list(map(_Entrant, self.registry.register(runs), runs))
        title, entrants = self._opening(everyone)
        while True:
            rivals = [
                entrant for entrant in entrants if entrant.version != self.registry.history.champion
            ]
            verdicts = [(rival, self._judge(rival, title)) for rival in rivals]
            if not (wins := [pair for pair in verdicts if pair[1].action == "promote"]):
                break
            title = _Title(wins[0][0])
            self._record(*wins[0])
        for refusal in verdicts:
            self._record(*refusal)

    def _opening(self, everyone: list[_Entrant]) -> tuple[_Title, list[_Entrant]]:
        """Settle whose figures must be beaten, and who may try."""
        history = self.registry.history
        entrants = [entrant for entrant in everyone if not history.overruled(entrant.version)]
        if (champion := history.champion) is None:
            return _Title(None, "there was no champion"), everyone
        if (run := self.registry.fetch(champion)) is None:
            return _Title(None, f"the files of {champion} are lost"), everyone
        held, latest = run.results["settings"], everyone[0].run.results["settings"]
        if any(held.get(key) != latest.get(key) for key in ("targets", "classes")):
            return _Title(None, f"{champion} looks for other seizure types"), everyone
        if not entrants or not (change := why_not_comparable(everyone[0].cv, run.results["cv"])):
            return _Title(_Entrant(champion, run)), entrants
        vacancy = f"the figures of {champion} no longer count, since {change}"
        try:
            heir = self._heir(run, everyone)
        except (TrainingError, MissingChannelsError):
            vacancy += ", and its settings do not train on today's data"
            return _Title(None, vacancy), entrants
        except IctalError as error:  # A passing fault must not cost it the title.
            raise IctalError(
                f"The settings of {champion} could not be tried on today's data: {error} Mend "
                "that and run again, or choose with `ictal registry promote EXPERIMENT`."
            ) from None
        if history.overruled(heir.version):  # A person passed it over, so it is only the mark.
            return _Title(heir), entrants
        title = _Title(
            None, f"{vacancy}; its settings were cross-validated again as {heir.version}"
        )
        self._record(heir, decision := self._judge(heir, title))
        return _Title(heir) if decision.action == "promote" else title, entrants

    def _heir(self, held: Run, everyone: list[_Entrant]) -> _Entrant:
        """Find or make the run that has the holder's settings and today's data."""
        for entrant in everyone:
            if entrant.run.results["settings"] == held.results["settings"]:
                return entrant
        say("The data has changed, so the champion's settings are cross-validated on it again.")
        run = self.retrain(held)
        return _Entrant(self.registry.register([run])[0], run)

    def _judge(self, challenger: _Entrant, title: _Title) -> Decision:
        version, holder = challenger.version, title.holder
        findings = apply_rules(self.rules, challenger.cv, holder.cv if holder else None)
        faults = [str(f) for f in findings if f.fails]
        if deposed := self.registry.history.deposed.get(version.declared):
            faults.append(f"a person removed {deposed}, which has the same settings")
        score = f"{self.metric} {figure(challenger.cv['metrics'][self.metric])}"
        if weak := why_not_above_baselines(challenger.cv, self.metric):
            score += f" ({weak})"
        if holder is None:
            wins, reason = True, f"{score}, and {title.vacancy}"
        else:
            change = difference(challenger.cv, holder.cv, self.metric)
            wins = change.value > 0 if HIGHER_IS_BETTER[self.metric] else change.value < 0
            verb = "beats" if wins else "does not beat"
            reason = f"{score} {verb} {holder.version}: {figure(*change, '+')} on the same patients"
        if wins and faults:
            wins, reason = False, f"{reason}; but {'; '.join(faults)}"
        return Decision(
            action="promote" if wins else "refuse",
            version=version.number,
            by="pipeline",
            reason=f"{reason}. Data: {version.data}.",
        )

    def _record(self, entrant: _Entrant, decision: Decision) -> None:
        promoted = decision.action == "promote"
        if promoted or decision != self.registry.history.latest_decision(entrant.version):
            self.registry.decide(decision)
        say(f"{entrant.version} is {'promoted' if promoted else 'refused'}: {decision.reason}")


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
