"""The rules that a model must pass, and the gate that applies them against earlier results."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from ictal.core.settings import Settings
from ictal.experiments.settings import Metric, Value, dotted
from ictal.scoring.bootstrap import Difference, difference_over_seeds
from ictal.scoring.metrics import BACKGROUND_METRICS, sign_of, threshold_of
from ictal.scoring.results import OPTIMISTIC, Metrics, RunResults, format_metric, mean_over_seeds
from ictal.scoring.tasks import TASKS

Outcome = Literal["pass", "skipped", "no rule", "undefined", "regression", "out of bounds"]
_ALWAYS_SHOWN = ("bundle_event_sensitivity", "bundle_fp_per_day", "bundle_background_fp_per_day")
_LEAST_FALL = 0.01
OTHER_FOLDS = "the split has changed: the same patients are in other folds"


class Rule(Settings):
    """What is required of one cross-validated metric."""

    tolerance: float = Field(ge=0)
    """A change for the worse fails if its whole 95% interval lies beyond this."""
    large_drop: float | None = Field(None, ge=0)
    """A change for the worse beyond this fails, whatever its interval. The default is 5 times
    `tolerance`."""
    floor: float | None = None
    """The lowest value allowed."""
    ceiling: float | None = None
    """The highest value allowed."""
    skip_if_undefined: bool = False
    """Skip the rule if there are not enough data for the metric. Otherwise the gate then says that
    it cannot compare."""

    FORMER_KEYS: ClassVar = {"if_borne": "skip_if_undefined"}

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.floor is not None and self.ceiling is not None and self.floor > self.ceiling:
            raise ValueError("floor is above ceiling, so nothing could pass. Swap them.")
        if self.large_drop is not None and self.large_drop < self.tolerance:
            raise ValueError("large_drop is below tolerance. Raise it, or leave it out.")
        return self


class Gate(Settings):
    """What blocks a merge, and a promotion."""

    rules: dict[Metric, Rule] = Field(min_length=1)
    """A rule for each metric that is watched."""
    accept: str | None = None
    """The reason for a deliberate change. It counts only on the branch that wrote it."""

    def rules_of(self, task: str) -> dict[str, Rule]:
        """Return the rules on the metrics that a task has."""
        return {metric: rule for metric, rule in self.rules.items() if TASKS[task].has(metric)}


@dataclass(frozen=True)
class Finding:
    """What one rule says of one model."""

    metric: str
    outcome: Outcome
    reason: str = ""
    change: Difference | None = None

    @property
    def fails(self) -> bool:
        return self.outcome not in ("pass", "skipped", "no rule")

    def __str__(self) -> str:
        threshold = self.outcome in ("regression", "out of bounds") and threshold_of(self.metric)
        return f"{self.metric} {self.reason}" + (f", at {threshold}" if threshold else "")


def apply_rules(rules: Mapping[str, Rule], new: Metrics, old: Metrics | None) -> list[Finding]:
    """Judge `new` by itself and, if given, against `old`, which must be comparable."""
    return [_apply(metric, rule, new, old) for metric, rule in rules.items()]


def _apply(metric: str, rule: Rule, new: Metrics, old: Metrics | None) -> Finding:
    value = new.metrics.get(metric)
    if value is None:
        note = new.notes.get(metric)
        if metric in BACKGROUND_METRICS:
            note = "no signal of a background corpus was scored"
        outcome: Outcome = "skipped" if note and rule.skip_if_undefined else "undefined"
        return Finding(metric, outcome, "has no value" + (f", since {note}" if note else ""))
    change = (
        difference_over_seeds(new, old, metric)
        if old and old.metrics.get(metric) is not None
        else None
    )
    if rule.floor is not None and value < rule.floor:
        reason = f"is {format_metric(value)}, below the floor of {rule.floor:g}"
        return Finding(metric, "out of bounds", reason, change)
    if rule.ceiling is not None and value > rule.ceiling:
        reason = f"is {format_metric(value)}, above the ceiling of {rule.ceiling:g}"
        return Finding(metric, "out of bounds", reason, change)
    if change is None:
        if not old:
            return Finding(metric, "pass")
        is_new = rule.skip_if_undefined and metric not in old.metrics
        return Finding(metric, "skipped" if is_new else "undefined", "had no value before")
    worse = -sign_of(metric)
    large = 5 * rule.tolerance if rule.large_drop is None else rule.large_drop
    changed = f"changed by {format_metric(*change, '+')}"
    if worse * change.value > large + 1e-9:
        return Finding(metric, "regression", f"{changed}, past the large drop of {large:g}", change)
    if change.interval and min(worse * end for end in change.interval) > rule.tolerance + 1e-9:
        reason = f"{changed}, past the tolerance of {rule.tolerance:g}"
        return Finding(metric, "regression", reason, change)
    return Finding(metric, "pass", change=change)


def why_not_comparable(new: Metrics, old: Metrics) -> str | None:
    """Say why two sets of cross-validated metrics differ in more than the model, if they do."""
    if type(new) is not type(old):
        return "the task has changed"
    if new.leaky != old.leaky:
        return "one split is by patient, and the other is leaky"
    now, before = new.patients.keys(), old.patients.keys()
    if now != before:
        return f"the patients differ: {len(now - before)} added and {len(before - now)} gone"
    if new.data.digest != old.data.digest:
        return "the patients are the same, but their recordings or labels have changed"
    if new.split != old.split:
        return f"the split has changed from {old.split} to {new.split}"
    # The earliest results have no digest, so for them only the line above can tell.
    if new.folds_digest and old.folds_digest and new.folds_digest != old.folds_digest:
        return OTHER_FOLDS
    return None


@dataclass(frozen=True)
class Baseline:
    """What a git ref holds."""

    ref: str
    results: Mapping[str, RunResults]
    unrun: Collection[str] = ()
    """Experiments that are in its params, but have no results."""
    rules: object = None
    """Its `gate.rules`, as they were written."""
    spent: Collection[str] = ()
    """Values of `gate.accept` that were written for an earlier change."""


class Status(IntEnum):
    """The exit status of `ictal gate`."""

    PASS = 0
    REGRESSION = 1
    CANNOT_COMPARE = 2


class Comparison(NamedTuple):
    """One rule applied to one experiment."""

    experiment: str
    finding: Finding
    before: float | None
    now: float | None


@dataclass(frozen=True)
class Judgement:
    """What the gate found."""

    status: Status
    causes: list[str]
    """Why it did not pass, worst first."""
    comparisons: list[Comparison]
    notes: list[str]
    changes: Sequence["Change"] = ()
    worse: Sequence["PatientChange"] = ()
    advice: Sequence[str] = ()
    """What to run next."""


class Change(NamedTuple):
    """One setting of an experiment that differs from the ref's. None means that it is absent."""

    experiment: str
    key: str
    before: Value
    now: Value


class PatientChange(NamedTuple):
    """One patient's own value of the task's primary metric, where it has fallen."""

    experiment: str
    patient: str
    metric: str
    before: float
    now: float


class _Cause(NamedTuple):
    text: str
    status: Status
    waivable: bool
    """`gate.accept` waives a cause that depends on the ref. Stale results and bounds stand."""


def judge(
    new: Mapping[str, RunResults], baseline: Baseline, gate: Gate, stale: Sequence[str]
) -> Judgement:
    """Compare each experiment with the one of that name in the baseline.

    `stale` are the reasons, if any, why `new` may not be the results of today's code and params.
    """
    causes = [_Cause(text, Status.CANNOT_COMPARE, waivable=False) for text in stale]
    causes += [_Cause(t, Status.CANNOT_COMPARE, waivable=True) for t in _unmatched(new, baseline)]
    notes = [f"{name} is {OPTIMISTIC}." for name in new if new[name].optimistic]
    comparisons, changes, worse = [], list[Change](), list[PatientChange]()
    for name, results in new.items():
        earlier = baseline.results[name].cv if name in baseline.results else None
        if earlier is None:
            notes.append(f"{name} has no earlier results, so only floors and ceilings apply.")
        elif reason := why_not_comparable(results.cv, earlier):
            causes.append(_Cause(f"{name}: {reason}.", Status.CANNOT_COMPARE, waivable=True))
            earlier = None
        if name in baseline.results:
            changes += _changes(name, results, baseline.results[name])
        if earlier:
            worse += _worse(name, TASKS[results.task].primary_metric, results.cv, earlier)
        findings = apply_rules(gate.rules_of(results.task), results.cv, earlier)
        if all(finding.outcome == "skipped" for finding in findings):
            lack = "every rule was skipped" if findings else "no rule is of its task"
            text = f"{name}: {lack}. Add {TASKS[results.task].primary_metric} to gate.rules."
            causes.append(_Cause(text, Status.CANNOT_COMPARE, waivable=False))
        for finding in findings:
            text, now = f"{name}: {finding}.", results.cv.metrics.get(finding.metric)
            if finding.outcome == "skipped":
                notes.append(text)
            elif finding.outcome == "undefined":
                causes.append(_Cause(text, Status.CANNOT_COMPARE, waivable=now is not None))
            elif finding.fails:
                causes.append(_Cause(text, Status.REGRESSION, finding.outcome == "regression"))
        for finding in (*findings, *_without_a_rule(gate, results.cv, earlier)):
            before = mean_over_seeds(earlier, finding.metric) if earlier else None
            now = mean_over_seeds(results.cv, finding.metric)
            comparisons.append(Comparison(name, finding, before, now))
    if baseline.rules and _parsed(baseline.rules) != gate.rules:
        notes.append(f"The rules differ from those at {baseline.ref}. Today's were applied.")
    if (accepted := (gate.accept or "").strip()) and accepted not in baseline.spent:
        notes += [f"Accepted ({accepted}): {cause.text}" for cause in causes if cause.waivable]
        causes = [cause for cause in causes if not cause.waivable]
    causes.sort(key=lambda cause: cause.status)
    status = causes[0].status if causes else Status.PASS
    texts, advice = [cause.text for cause in causes], list(_advice(causes, stale))
    return Judgement(status, texts, comparisons, notes, changes, worse, advice)


def _changes(name: str, new: RunResults, old: RunResults) -> list[Change]:
    now, before = dotted(new.settings), dotted(old.settings)
    keys = sorted(key for key in now | before if now.get(key) != before.get(key))
    return [Change(name, key, before.get(key), now.get(key)) for key in keys]


def _worse(name: str, metric: str, new: Metrics, old: Metrics) -> list[PatientChange]:
    """List the patients whose own metric has fallen, the worst first."""
    found = []
    for patient in new.patients:
        before, now = (one.patients[patient].own(metric) for one in (old, new))
        if before - now >= _LEAST_FALL:
            found.append(PatientChange(name, patient, metric, before, now))
    return sorted(found, key=lambda change: change.now - change.before)


def _advice(causes: Sequence[_Cause], stale: Sequence[str]) -> Iterator[str]:
    if stale:
        yield "Run `dvc repro`, and commit `dvc.lock` and `reports/`. After a merge, `ictal merge`."
    if any(cause.status == Status.REGRESSION for cause in causes):
        yield (
            "Open `reports/index.html`, or run `ictal review` on a patient who got worse. To tell "
            "a change from the luck of a seed, give the experiment `repeats: 3`."
        )
    if any(cause.waivable for cause in causes):
        yield "If the change is deliberate, write why under `gate.accept` in `params.yaml`."
    yield "Then run `ictal gate` again." if causes else "Nothing: this can be merged."


def _without_a_rule(gate: Gate, new: Metrics, old: Metrics | None) -> Iterator[Finding]:
    """Compare what users of the bundle get, which a reviewer should see even if no rule asks."""
    for metric in _ALWAYS_SHOWN:
        if metric not in gate.rules and new.metrics.get(metric) is not None:
            known = old and old.metrics.get(metric) is not None
            yield Finding(
                metric,
                "no rule",
                change=difference_over_seeds(new, old, metric) if old and known else None,
            )


def _unmatched(new: Mapping[str, RunResults], baseline: Baseline) -> Iterator[str]:
    ref, old = baseline.ref, baseline.results
    yield from (f"{name} is at {ref}, but has no results now." for name in old if name not in new)
    if not old.keys() & new.keys():
        yield f"{ref} has no results for any of today's experiments."
        return
    for name in (name for name in new if name in baseline.unrun):
        yield f"{name} is in the params at {ref}, but has no results there."


def _parsed(rules: object) -> dict[str, Rule] | None:
    try:
        return Gate.model_validate({"rules": rules}).rules
    except ValueError:
        return None
