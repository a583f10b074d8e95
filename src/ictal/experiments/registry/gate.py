"""Judging today's results against earlier ones."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import Field, model_validator

from ictal.core.settings import Settings
from ictal.experiments.settings import Metric
from ictal.report.markdown import (
    OPTIMISTIC,
    Results,
    bullets,
    caption,
    document,
    figure,
    marked,
    table,
    text,
)
from ictal.scoring.bootstrap import Difference, Figures, difference
from ictal.scoring.tasks import DETECTING, HIGHER_IS_BETTER, TASKS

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


def why_not_comparable(new: Figures, old: Figures) -> str | None:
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


_TITLES = ("pass", "regression", "cannot compare")


class Gate(Settings):
    """What blocks a merge, and a promotion."""

    rules: dict[Metric, Rule] = Field(min_length=1)
    """A rule for each metric that is watched."""
    accept: str | None = None
    """The reason for a deliberate change. It counts only on the branch that wrote it."""


@dataclass(frozen=True)
class Verdict:
    """What the gate found."""

    status: int
    """0 for a pass, 1 for a regression, and 2 where it cannot compare."""
    causes: list[str]
    """Why it did not pass."""
    markdown: str
    """A report for the pull request."""


@dataclass(frozen=True)
class Baseline:
    """What a git ref holds."""

    ref: str
    results: Results
    unrun: Collection[str] = ()
    """Experiments that are in its params, but have no results."""
    rules: object = None
    spent: Collection[str] = ()
    """Reasons for acceptance that were written for an earlier change."""


@dataclass(frozen=True)
class _Cause:
    text: str
    status: int
    waivable: bool
    """Acceptance waives what needs the ref. Stale results and bounds do not, so they stand."""


def judge(new: Results, baseline: Baseline, gate: Gate, stale: Sequence[str]) -> Verdict:
    """Compare each experiment with the one of that name in the baseline."""
    causes = [_Cause(text, 2, waivable=False) for text in stale]
    causes += [_Cause(text, 2, waivable=True) for text in _unmatched(new, baseline)]
    notes = [f"{name} is {OPTIMISTIC}." for name in new if new[name]["optimistic"]]
    rows = []
    for name, results in new.items():
        now, earlier = results["cv"], baseline.results.get(name, {}).get("cv")
        if earlier is None:
            notes.append(f"{name} has no earlier results, so only floors and ceilings apply.")
        elif reason := why_not_comparable(now, earlier):
            causes.append(_Cause(f"{name}: {reason}.", 2, waivable=True))
            earlier = None
        findings = apply_rules(rules_of(results["task"], gate.rules), now, earlier)
        if all(finding.outcome == "skipped" for finding in findings):
            lack = "the data bears none of the rules" if findings else "no rule is of its task"
            advice = f"Add {TASKS[results['task']].headline} to gate.rules."
            causes.append(_Cause(f"{name}: {lack}. {advice}", 2, waivable=False))
        for finding in findings:
            metric, outcome, said = finding.metric, finding.outcome, f"{name}: {finding}."
            value, was = now["metrics"].get(metric), earlier and earlier["metrics"].get(metric)
            if outcome == "skipped":
                notes.append(said)
            elif outcome == "undefined":
                causes.append(_Cause(said, 2, waivable=value is not None))
            elif outcome != "pass":
                causes.append(_Cause(said, 1, waivable=outcome == "regression"))
            change = figure(*finding.change, "+") if finding.change else ""
            rows.append([marked(name, now), metric, figure(was), figure(value), change, outcome])
    if baseline.rules and _rules(baseline.rules) != gate.rules:
        notes.append(f"The rules differ from those at {baseline.ref}. Today's were applied.")
    if (accepted := (gate.accept or "").strip()) and accepted not in baseline.spent:
        notes += [f"Accepted ({accepted}): {cause.text}" for cause in causes if cause.waivable]
        causes = [cause for cause in causes if not cause.waivable]
    status = min((cause.status for cause in causes), default=0)
    texts = [cause.text for cause in sorted(causes, key=lambda cause: cause.status)]
    title = f"## ictal gate against {text(baseline.ref)}: {_TITLES[status]}"
    return Verdict(
        status, texts, document(title, bullets(texts), *_table(new, rows), bullets(notes))
    )


def _unmatched(new: Results, baseline: Baseline) -> Iterator[str]:
    ref, old = baseline.ref, baseline.results
    yield from (f"{name} is at {ref}, but has no results now." for name in old if name not in new)
    if not old.keys() & new.keys():
        yield f"{ref} has no results for any of today's experiments."
        return
    for name in (name for name in new if name in baseline.unrun):
        yield f"{name} is in the params at {ref}, but has no results there."


def _table(new: Results, rows: list[list[str]]) -> list[str]:
    data = " and ".join(sorted({caption(results["cv"]) for results in new.values()}))
    events = any(TASKS[results["task"]].scorer == DETECTING.scorer for results in new.values())
    scorer = " Events are scored by SzCORE." * events
    about = f"Data: {data}.{scorer} Brackets hold paired 95% intervals."
    header = ["Experiment", "Metric", "Before", "Now", "Change", "Outcome"]
    return [text(about), table(header, rows)] if rows else []


def _rules(block: object) -> dict[str, Rule] | None:
    try:
        return Gate.model_validate({"rules": block}).rules
    except ValueError:
        return None
