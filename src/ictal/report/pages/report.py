"""A project's report: five questions, in the order that a team asks them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ictal.core.messages import counted
from ictal.dataset.records import Record, corpus_names, spans_of, totals
from ictal.dataset.splits import Split
from ictal.report import classification, detection, summary
from ictal.report.markdown import LABELS, Results, caption, figure, table, text
from ictal.report.mistakes import Mistake, Mistakes
from ictal.report.pages import plots, traces
from ictal.report.pages.layout import Banner, Block, Folded, page
from ictal.scoring.bootstrap import difference
from ictal.scoring.tasks import TASKS

_CLIP_S = 90
_TRIALS_A_SETTING = 10
_NO_SIGNAL = "This page holds no signal. `ictal report --signal` writes a copy that does."


@dataclass(frozen=True)
class Entrant:
    results: Mapping[str, Any]
    training: Mapping[str, Any]
    importances: Mapping[str, float]
    mistakes: Mistakes
    barred: str | None


@dataclass(frozen=True)
class Evidence:
    entrants: Mapping[str, Entrant]
    champions: Mapping[str, str]
    """By task, who holds the title and why."""
    records: Sequence[Record]
    split: Split
    validation: Mapping[str, Any]
    study: Folded | None
    leaky_cells: int


@dataclass(frozen=True)
class _Group:
    """Entrants whose figures compare, best first."""

    heading: str
    entrants: Mapping[str, Entrant]

    @property
    def parts(self) -> dict[str, Any]:
        return {name: one.results["cv"] for name, one in self.entrants.items()}

    @property
    def lead(self) -> Any:
        return next(iter(self.parts.values()))


def report_page(evidence: Evidence, data: Path | None = None) -> str:
    """Given the folder of the recordings, the page also shows the signal of the worst mistakes."""
    by_task = summary.by_task({name: one.results for name, one in evidence.entrants.items()})
    groups = [
        _Group(
            f"### {text(title)}" * (len(by_task) > 1),
            {name: evidence.entrants[name] for name in summary.ranked(results, "cv")},
        )
        for title, results in by_task.items()
    ]
    blocks: list[Block] = [*_banners(evidence, data), "## 1. Which model won?"]
    for group, (title, results) in zip(groups, by_task.items(), strict=True):
        barred = [
            f"{n} {e.barred}, so it cannot win." for n, e in group.entrants.items() if e.barred
        ]
        blocks += [group.heading, *_standings(results, evidence.champions.get(title), barred)]
    blocks += [evidence.study or "", "## 2. At what cost?"]
    blocks += [block for group in groups for block in (group.heading, *_costs(group))]
    blocks.append("## 3. For whom does it fail?")
    blocks += [block for group in groups for block in (group.heading, *_failures(group))]
    blocks += [*(_signal(groups, data) if data else [_NO_SIGNAL]), "## 4. What mattered?"]
    blocks += [*_searches(evidence.entrants), "## 5. On what data?"]
    folds = {name: one.training["folds"] for name, one in evidence.entrants.items()}
    blocks += dataset_blocks(evidence.records, evidence.split, evidence.validation, folds)
    return page("Results", blocks)


def _banners(evidence: Evidence, data: Path | None) -> Iterator[Banner]:
    if simulated := sorted({record.corpus for record in evidence.records if record.simulated}):
        yield Banner(
            f"Simulated data: figures from the corpus “{'”, “'.join(simulated)}” say nothing about "
            "real patients."
        )
    leaky = [name for name, one in evidence.entrants.items() if one.results["cv"].get("leaky")]
    if evidence.leaky_cells:
        leaky.append(f"{counted(evidence.leaky_cells, 'cell')} of the study")
    if leaky:
        yield Banner(
            f"Leaky split: in {', '.join(leaky)}, the same people are trained on and scored. Those "
            "figures will not hold for a new patient."
        )
    if data:
        yield Banner("This file holds patients' signal. Share it as you would the recordings.")


def _costs(group: _Group) -> Iterator[Block]:
    parts, lead = group.parts, group.lead
    yield f"Data: {text(caption(lead))}."
    if "classes" in lead:
        yield "A classifier raises no alarms. Its cost is in the classes that it confuses."
        yield from classification.details(parts)
        return
    daily = "false_alarms" + "_a_day" * ("fp_per_day" not in lead["notes"])
    said = "Sensitivity against false alarms. A dot marks the thresholds that the folds chose."
    if reason := lead["notes"].get("fp_per_day"):
        said += f" Alarms are not a rate, since {reason}."
    yield plots.curve(parts, daily, said)
    delays_s = {name: one.mistakes.delays_s for name, one in group.entrants.items()}
    timed = any(delay is not None for own in delays_s.values() for delay in own)
    yield plots.latency(delays_s) if timed else ""
    yield plots.curve(parts, "roc", "ROC, by second.")
    yield plots.curve(parts, "precision_recall", "Precision against recall, by second.")
    yield "" if timed else text(f"There is no latency, since {lead['notes']['latency_s']}.")
    yield Folded("By every scorer", [detection.by_scorer(parts)])


def _failures(group: _Group) -> Iterator[Block]:
    parts = group.parts
    yield f"Data: {text(caption(group.lead))}."
    yield plots.patients(parts)
    if "classes" in group.lead:
        yield Folded("Every patient", [classification.by_patient(parts)])
    else:
        yield plots.seizure_types(parts)
        yield Folded("Every patient", [detection.by_patient(parts)])
        yield Folded("Every seizure type", [detection.by_type(parts)])
        yield "Below, a score is the highest within the event. Each fold has its own threshold."
    for rank, (name, one) in enumerate(group.entrants.items()):
        tables = [
            block
            for title, worst in one.mistakes.worst.items()
            for block in (f"**{text(name)}.** {title}", _listing(worst))
        ]
        yield from [Folded(f"The worst mistakes of {name}", tables)] if rank else tables


def _listing(mistakes: Sequence[Mistake]) -> str:
    rows = [
        [one.record.patient, one.record.id, traces.clock(one.onset_s),
         f"{one.stop_s - one.onset_s:.0f}", figure(one.score), one.what]
        for one in mistakes
    ]  # fmt: skip
    return table(["Patient", "Recording", "Time", "Seconds", "Score", ""], rows) if rows else ""


def _signal(groups: Sequence[_Group], data: Path) -> Iterator[Block]:
    clips = []
    for name, leader in (next(iter(group.entrants.items())) for group in groups):
        for one in (one for worst in leader.mistakes.worst.values() for one in worst):
            title = f"{name}, {one.what}: {one.record.id} at {traces.clock(one.onset_s)}"
            marks = traces.Marks(spans_of(one.record.seizures), one.alarms)
            moment = traces.Moment(title, one.onset_s, one.stop_s)
            clips.append(traces.clip(one.record.open(data), moment, marks, _CLIP_S))
    if clips:
        yield from ("### The signal of the worst mistakes", traces.viewer(clips), traces.METHOD)


def _searches(entrants: Mapping[str, Entrant]) -> Iterator[Block]:
    for name, one in entrants.items():
        tuning = one.training["tuning"]
        if not (trials := tuning["trials"]):
            continue
        keys, finished = list(tuning["values"]), sum(t["state"] == "complete" for t in trials)
        said = f"Data: {caption(one.results['cv'])}. {finished} of {len(trials)} trials finished."
        if not one.importances:
            said += " Importances need three finished trials that differ."
        elif finished < _TRIALS_A_SETTING * len(keys):
            said += f" That is few for {counted(len(keys), 'setting')}, so importances are a hint."
        yield from (f"### {text(name)}", text(said), plots.history(tuning))
        yield plots.importances(one.importances) if one.importances else ""
        rows = [
            [number, trial["error"] or trial["state"], figure(trial["objective"])]
            + [_value(trial["values"].get(key)) for key in keys]
            for number, trial in enumerate(trials, start=1)
        ]
        yield Folded("Every trial", [table(["Trial", "", LABELS[tuning["metric"]], *keys], rows)])
    untuned = [name for name, one in entrants.items() if not one.training["tuning"]["trials"]]
    yield text(f"No search was run for {', '.join(untuned)}.") * bool(untuned)
    if any("cell" in one.results for one in entrants.values()):
        yield "The study's tables, under the first question, show what mattered among its cells."


def _value(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _standings(results: Results, champion: str | None, barred: Sequence[str]) -> Iterator[Block]:
    """`results` are of one task. `barred` says why any of them cannot be its champion."""
    cv, test = summary.ranked(results, "cv"), summary.ranked(results, "test")
    metric, lead = TASKS[next(iter(results.values()))["task"]].headline, next(iter(cv.values()))
    studies = [
        f"{name} stands for its study, whose best cell on these folds is {one['cell']['name']}."
        for name, one in results.items()
        if "cell" in one
    ]
    yield f"{_verdict(cv, metric)} {text(' '.join([*studies, *barred]))}"
    yield f"**Champion:** {text(champion)}" if champion else "There is no champion of these."
    columns = {LABELS[metric]: [_shown(part, metric) for part in cv.values()]}
    if len(cv) > 1:
        behind = (figure(*difference(part, lead, metric), "+") for part in [*cv.values()][1:])
        columns["Less the leader's"] = ["", *behind]
    cost = "false_alarms" if "fp_per_day" in lead["notes"] else "fp_per_day"
    for key in ("event_sensitivity", cost, "macro_f1"):
        if lead["metrics"].get(key) is not None:
            columns[LABELS[key]] = [_shown(part, key) for part in cv.values()]
    if test:
        columns[f"{LABELS[metric]} on test patients"] = [_shown(test.get(n), metric) for n in cv]
    yield table(["Model", *columns], zip(cv, *columns.values(), strict=True))
    splits = {"cross-validation": cv} | ({"test patients": test} if test else {})
    yield plots.intervals(splits, metric)
    yield summary.tables_for(lead).about(lead)
    yield summary.notes(results, "cv")
    yield "".join(f"Data: {text(caption(part))}." for part in [*test.values()][:1])
    yield "" if len(test) == len(cv) else summary.notes(results, "test")
    yield Folded("Every figure", [summary.leaderboard(results), *summary.paired(cv)])


def _shown(part: Mapping[str, Any] | None, metric: str) -> str:
    return figure(part["metrics"][metric], part["intervals"].get(metric)) if part else "n/a"


def _verdict(cv: Results, metric: str) -> str:
    (leader, best), *others = cv.items()
    if not others:
        return f"**{text(leader)}** has {LABELS[metric]} {_shown(best, metric)}."
    second, part = others[0]
    lead = difference(best, part, metric)
    if lead.interval is None:
        noise = "There are too few patients to tell that from noise."
    elif lead.interval[0] > 0:
        noise = "The paired interval is above 0, so that is **more than noise** between patients."
    else:
        noise = "The paired interval holds 0, so that **may be noise**."
    close = [
        text(name)
        for name, other in others[1:]
        if (span := difference(best, other, metric).interval) and span[0] <= 0
    ]
    noise += f" Its lead over {', '.join(close)} may be noise." * bool(close)
    margin = f"{figure(*lead, '+')} in {LABELS[metric]}"
    return f"**{text(leader)}** leads {text(second)} by {margin}. {noise}"


_MOST_PROBLEMS = 500


def dataset_blocks(
    records: Sequence[Record],
    split: Split,
    validation: Mapping[str, Any],
    folds: Mapping[str, Sequence[Mapping[str, Any]]],
) -> Iterator[Block]:
    """`folds` are those that each model was scored in."""
    rows = [
        [use, *_counts([record for record in part if record.corpus == corpus])]
        for use, part in zip(("Cross-validation", "Test"), split.divide(records), strict=True)
        for corpus in sorted({record.corpus for record in part})
    ]
    yield table(["Use", "Corpus", "Patients", "Recordings", "Hours", "Seizures"], rows)
    yield from _validation(validation)
    yield "### Splits"
    yield text(
        f"{len(split.folds)} folds by patient. In these, a model is scored on patients that it was "
        "not trained on, and others are held out for early stopping and the threshold. "
        f"Test patients: {', '.join(split.test) or 'none'} ({split.test_source})."
    )
    rows = [
        [number, len(fold.fit), ", ".join(fold.holdout), ", ".join(fold.scored)]
        for number, fold in enumerate(split.folds, start=1)
    ]
    yield table(["Fold", "Patients trained on", "Held out", "Scored"], rows)
    for name, own in folds.items():
        if [fold["patients"] for fold in own] != [sorted(fold.scored) for fold in split.folds]:
            rows = [[number, ", ".join(f["patients"])] for number, f in enumerate(own, start=1)]
            yield Folded(f"{name} has folds of its own", [table(["Fold", "Scored"], rows)])


def _counts(records: Sequence[Record]) -> list[object]:
    sums = totals(records)
    hours = f"{sums['duration_s'] / 3600:.1f}"
    return [corpus_names(records), sums["patients"], sums["recordings"], hours, sums["seizures"]]


def _validation(report: Mapping[str, Any]) -> Iterator[Block]:
    lost, problems = report["set_aside"], report["problems"]
    yield (
        f"Validation set aside {counted(lost['recordings'], 'recording')}, with "
        f"{lost['duration_s'] / 3600:.2f} h and {counted(lost['seizures'], 'seizure')}."
    )
    for severity, noun in (("error", "reason"), ("note", "note")):
        rows = [[one["path"], one["message"]] for one in problems if one["severity"] == severity]
        more = "The rest are in reports/validation.json." * (len(rows) > _MOST_PROBLEMS)
        if rows:
            listing = table(["File", "What was found"], rows[:_MOST_PROBLEMS])
            yield Folded(f"Its {counted(len(rows), noun)}", [listing, more])
