"""The rules that a model must pass, for the gate and for promotion alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import Field, model_validator

from ictal.core.settings import Settings
from ictal.report.markdown import figure
from ictal.scoring.metrics import HIGHER_IS_BETTER, TASKS
from ictal.scoring.tallies import Difference, Figures, difference

Outcome = Literal["pass", "skipped", "undefined", "regression", "out of bounds"]


class Rule(Settings):
    """What is asked of one cross-validated metric."""

    tolerance: float = Field(ge=0)
    """A change for the worse fails if its whole 95% interval lies beyond this."""
    large_drop: float | None = Field(None, ge=0)
    """A change for the worse beyond this fails, noise or not. The default is 5 tolerances."""
    floor: float | None = None
    """The lowest value allowed."""
    ceiling: float | None = None
    """The highest value allowed."""
    if_borne: bool = False
    """Skip the rule where the data cannot bear the metric, rather than refuse to compare."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.floor is not None and self.ceiling is not None and self.floor > self.ceiling:
            raise ValueError("floor is above ceiling, so nothing could pass. Swap them.")
        if self.large_drop is not None and self.large_drop < self.tolerance:
            raise ValueError("large_drop is below tolerance. Raise it, or leave it out.")
        return self


@dataclass(frozen=True)
class Finding:
    metric: str
    outcome: Outcome
    reason: str = ""
    change: Difference | None = None

    @property
    def fails(self) -> bool:
        return self.outcome not in ("pass", "skipped")

    def __str__(self) -> str:
        return f"{self.metric} {self.reason}"


def rules_of(task: str, rules: Mapping[str, Rule]) -> dict[str, Rule]:
    """The rules on the task's own metrics."""
    return {metric: rule for metric, rule in rules.items() if metric in TASKS[task].metrics}


def apply_rules(rules: Mapping[str, Rule], new: Figures, old: Figures | None) -> list[Finding]:
    """Judge `new` by itself and, if given, against `old` on the same patients and data."""
    return [_apply(metric, rule, new, old) for metric, rule in rules.items()]


def _apply(metric: str, rule: Rule, new: Figures, old: Figures | None) -> Finding:
    value = new["metrics"].get(metric)
    if value is None:
        note = new["notes"].get(metric)
        outcome: Outcome = "skipped" if note and rule.if_borne else "undefined"
        return Finding(metric, outcome, "has no value" + (f", since {note}" if note else ""))
    comparable = old is not None and old["metrics"].get(metric) is not None
    change = difference(new, old, metric) if old and comparable else None
    if rule.floor is not None and value < rule.floor:
        reason = f"is {figure(value)}, below the floor of {rule.floor:g}"
        return Finding(metric, "out of bounds", reason, change)
    if rule.ceiling is not None and value > rule.ceiling:
        reason = f"is {figure(value)}, above the ceiling of {rule.ceiling:g}"
        return Finding(metric, "out of bounds", reason, change)
    if change is None:
        return (
            Finding(metric, "undefined", "had no value before") if old else Finding(metric, "pass")
        )
    worse = -1 if HIGHER_IS_BETTER[metric] else 1
    large = 5 * rule.tolerance if rule.large_drop is None else rule.large_drop
    changed = f"changed by {figure(*change, '+')}"
    if worse * change.value > large + 1e-9:
        return Finding(metric, "regression", f"{changed}, past the large drop of {large:g}", change)
    if change.interval and min(worse * end for end in change.interval) > rule.tolerance + 1e-9:
        reason = f"{changed}, past the tolerance of {rule.tolerance:g}"
        return Finding(metric, "regression", reason, change)
    return Finding(metric, "pass", change=change)


def against_comparing(new: Figures, old: Figures) -> str | None:
    """Say why two sets of figures are not about the same data, if that is so."""
    if ("classes" in new) != ("classes" in old):
        return "the task has changed"
    if new.get("leaky") != old.get("leaky"):
        return "one split is by patient, and the other is leaky"
    now, before = new["patients"].keys(), old["patients"].keys()
    if now != before:
        return f"the patients differ: {len(now - before)} added and {len(before - now)} gone"
    if new["data"]["digest"] != old["data"]["digest"]:
        return "the patients are the same, but their recordings or labels have changed"
    return None
