"""Judging today's results against earlier ones."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from pydantic import Field

from ictal.core.settings import Settings
from ictal.experiments.experiment import Metric
from ictal.experiments.rules import Rule, against_comparing, apply_rules
from ictal.report.markdown import bullets, document, figure, table, text
from ictal.report.summary import OPTIMISTIC, Results, caption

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


def judge(new: Results, baseline: Baseline, gate: Gate, stale: Sequence[str]) -> Verdict:
    """Compare each experiment with the one of that name in the baseline."""
    ref, old = baseline.ref, baseline.results
    # Acceptance waives what needs the ref. Stale results and bounds do not, so they stand.
    failed: list[str] = []
    waivable_failed: list[str] = []
    unknown = list(stale)
    waivable_unknown = [
        f"{name} is at {ref}, but has no results now." for name in old if name not in new
    ]
    if not old.keys() & new.keys():
        waivable_unknown.append(f"{ref} has no results for any of today's experiments.")
    rows, notes = [], []
    for name, results in new.items():
        now, earlier = results["cv"], old[name]["cv"] if name in old else None
        if name in baseline.unrun:
            waivable_unknown.append(f"{name} is in the params at {ref}, but has no results there.")
        elif earlier is None:
            notes.append(f"{name} is new, so only floors and ceilings apply.")
        elif reason := against_comparing(now, earlier):
            waivable_unknown.append(f"{name}: {reason}.")
            earlier = None
        if results["optimistic"]:
            notes.append(f"{name} is {OPTIMISTIC}.")
        findings = apply_rules(gate.rules, now, earlier)
        if all(finding.outcome == "skipped" for finding in findings):
            unknown.append(f"{name}: the data bears none of the rules. Add one, such as auroc.")
        for finding in findings:
            metric, value = finding.metric, now["metrics"].get(finding.metric)
            lists = {
                "out of bounds": failed,
                "regression": waivable_failed,
                "undefined": unknown if value is None else waivable_unknown,
                "skipped": notes,
            }
            lists.get(finding.outcome, []).append(f"{name}: {finding}.")
            was = figure(earlier["metrics"].get(metric) if earlier else None)
            change = figure(*finding.change, "+") if finding.change else ""
            rows.append([name, metric, was, figure(value), change, finding.outcome])
    if baseline.rules and _rules(baseline.rules) != gate.rules:
        notes.append(f"The rules differ from those at {ref}. Today's were applied.")
    accepted = (gate.accept or "").strip()
    if accepted and accepted not in baseline.spent:
        notes += [f"Accepted ({accepted}): {cause}" for cause in waivable_failed + waivable_unknown]
    else:
        failed, unknown = failed + waivable_failed, unknown + waivable_unknown
    status = 1 if failed else 2 if unknown else 0
    data = " and ".join(sorted({caption(results["cv"]) for results in new.values()}))
    about = f"Data: {data}. Events are scored by SzCORE. Brackets hold paired 95% intervals."
    markdown = document(
        f"## ictal gate against {text(ref)}: {_TITLES[status]}",
        bullets(failed + unknown),
        *(
            [
                text(about),
                table(["Experiment", "Metric", "Before", "Now", "Change", "Outcome"], rows),
            ]
            if rows
            else []
        ),
        bullets(notes),
    )
    return Verdict(status, failed + unknown, markdown)


def _rules(block: object) -> dict[str, Rule] | None:
    try:
        return Gate.model_validate({"rules": block}).rules
    except ValueError:
        return None
