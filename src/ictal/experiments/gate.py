"""Judging today's results against earlier ones."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from pydantic import Field

from ictal.core.settings import Settings
from ictal.experiments.experiment import Metric
from ictal.experiments.rules import Rule, against_comparing, apply_rules, rules_of
from ictal.report.captions import OPTIMISTIC, Results, caption, marked
from ictal.report.markdown import bullets, document, figure, table, text
from ictal.scoring.metrics import DETECTING, TASKS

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
        elif reason := against_comparing(now, earlier):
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
