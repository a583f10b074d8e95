"""A project's report page, which answers five questions in the order that a team asks them."""

import shlex
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ictal.core.messages import counted
from ictal.dataset.records import Patients, Record, corpus_names, spans_of, totals
from ictal.dataset.splits import Split
from ictal.dataset.validation import ValidationReport
from ictal.experiments.runs import TrainingSummary
from ictal.experiments.settings import Value
from ictal.report import summary
from ictal.report.base import LABELS, Mistake, Mistakes, with_interval
from ictal.report.markdown import table, text
from ictal.report.pages import plots, traces
from ictal.report.pages.layout import Banner, Block, Collapsible, page
from ictal.report.summary import renderer_for
from ictal.scoring.bootstrap import difference
from ictal.scoring.results import SMOKE, Metrics, RunResults, caption, format_metric
from ictal.scoring.tasks import TASKS

_CLIP_S = 90
_TRIALS_PER_SETTING = 10
_MOST_PROBLEMS = 500
_NO_SIGNAL = "This page holds no signal. `ictal report --signal` writes a copy that does."


@dataclass(frozen=True)
class Candidate:
    """What the page shows of one experiment, or of a study's winner."""

    results: RunResults
    training: TrainingSummary
    importances: Mapping[str, float]
    """Of the searched settings, by dotted key."""
    mistakes: Mistakes
    why_not_eligible: str | None


@dataclass(frozen=True)
class ProjectReport:
    """Everything that the page shows."""

    candidates: Mapping[str, Candidate]
    champions: Mapping[str, str]
    """By task: which version is the champion, and why."""
    records: Sequence[Record]
    split: Split
    validation: ValidationReport
    study: Collapsible | None
    leaky_cells: int
    """How many of the study's cells have a leaky split."""


@dataclass(frozen=True)
class _Group:
    """Candidates whose metrics can be compared, best first."""

    heading: str
    champion: str | None
    candidates: Mapping[str, Candidate]

    @property
    def results(self) -> dict[str, RunResults]:
        return {name: one.results for name, one in self.candidates.items()}

    @property
    def models(self) -> dict[str, Metrics]:
        return {name: one.results.cv for name, one in self.candidates.items()}

    @property
    def best(self) -> Metrics:
        return next(iter(self.models.values()))


def report_page(report: ProjectReport, data: Path | None = None) -> str:
    """Build the page's HTML. Given the recordings' folder, it shows the worst mistakes' signal."""
    by_task = summary.by_task({name: one.results for name, one in report.candidates.items()})
    groups = [
        _Group(
            f"### {text(title)}" * (len(by_task) > 1),
            report.champions.get(title),
            {name: report.candidates[name] for name in summary.ranked(results, "cv")},
        )
        for title, results in by_task.items()
    ]
    blocks: list[Block] = [*_banners(report, data), "## 1. Which model won?"]
    blocks += [block for group in groups for block in (group.heading, *_standings(group))]
    for name, one in report.candidates.items():
        blocks += summary.fine_tuning(name, one.results, "###")
    blocks += [report.study or "", "## 2. At what cost?"]
    blocks += [block for group in groups for block in (group.heading, *_costs(group))]
    blocks.append("## 3. For whom does it fail?")
    blocks += [block for group in groups for block in (group.heading, *_failures(group))]
    blocks += _signal(groups, data) if data else [_NO_SIGNAL]
    blocks += ["## 4. What mattered?", *_searches(report.candidates)]
    parts = dict(
        zip(("Cross-validation", "Test"), report.split.divide(report.records), strict=True)
    )
    blocks += ["## 5. On what data?", corpora_table(parts), *_validation(report.validation)]
    blocks += ["### Splits", *_splits(report)]
    return page("Results", blocks)


def simulated_banner(records: Sequence[Record]) -> Iterator[Banner]:
    """Yield a warning if any of the recordings is simulated."""
    if simulated := sorted({record.corpus for record in records if record.simulated}):
        yield Banner(
            f"Simulated data: metrics on the corpus “{'”, “'.join(simulated)}” say nothing about "
            "real patients."
        )


def _banners(report: ProjectReport, data: Path | None) -> Iterator[Banner]:
    if any(one.results.cv.smoke for one in report.candidates.values()):
        yield Banner(SMOKE)
    yield from simulated_banner(report.records)
    leaky = [name for name, one in report.candidates.items() if one.results.cv.leaky]
    has_parent = any(report.candidates[name].results.settings.get("parent") for name in leaky)
    if report.leaky_cells:
        leaky.append(f"{counted(report.leaky_cells, 'cell')} of the study")
    if leaky:
        yield Banner(
            f"Leaky split: in {', '.join(leaky)}, the same patients are trained on and scored"
            f"{', counting what a parent was trained on' * has_parent}. Those metrics will not "
            "hold for a new patient."
        )
    yield from map(Banner, report.validation.warnings)
    if data:
        yield Banner("This file holds patients' signal. Share it as you would the recordings.")


def _standings(group: _Group) -> Iterator[Block]:
    results, cv, best = group.results, group.models, group.best
    test, renderer = summary.ranked(results, "test"), renderer_for(best)
    metric = TASKS[next(iter(results.values())).task].primary_metric
    remarks = [
        f"{name} is a study, represented by its best cell on these folds, {one.cell.name}."
        for name, one in results.items()
        if one.cell
    ]
    remarks += [
        f"{name} {one.why_not_eligible}, so it cannot be the champion."
        for name, one in group.candidates.items()
        if one.why_not_eligible
    ]
    yield f"{_leader(cv, metric)} {text(' '.join(remarks))}"
    yield f"**Champion:** {text(group.champion)}" if group.champion else "None is the champion."
    columns = {LABELS[metric]: [with_interval(found, metric) for found in cv.values()]}
    if others := [*cv.values()][1:]:
        behind = (format_metric(*difference(found, best, metric), "+") for found in others)
        columns["Difference from the best"] = ["", *behind]
    beside = [renderer.secondary_metrics(found) for found in cv.values()]
    for label in (label for label, value in beside[0].items() if value != "n/a"):
        columns[label] = [own.get(label, "n/a") for own in beside]
    if test:
        on_test = [with_interval(test.get(name), metric) for name in cv]
        columns[f"{LABELS[metric]} on test patients"] = on_test
    yield table(["Model", *columns], zip(cv, *columns.values(), strict=True))
    splits = {"cross-validation": cv} | ({"test patients": test} if test else {})
    yield plots.intervals(splits, metric)
    yield renderer.about(best)
    yield summary.notes(results, "cv")
    if test:
        yield f"Test data: {text(caption(next(iter(test.values()))))}."
    if len(test) < len(cv):
        yield summary.notes(results, "test")
    yield Collapsible("Every metric", [summary.leaderboard(results), *summary.differences(cv)])


def _leader(cv: Mapping[str, Metrics], metric: str) -> str:
    """Say which model leads, by how much, and whether that may be noise."""
    (leader, best), *others = cv.items()
    if not others:
        return f"**{text(leader)}** has {LABELS[metric]} {with_interval(best, metric)}."
    second, found = others[0]
    lead = difference(best, found, metric)
    if lead.interval is None:
        noise = "There are too few patients to tell that from noise."
    elif lead.interval[0] > 0:
        noise = "The paired interval is above 0, so that is **more than noise** between patients."
    else:
        noise = "The paired interval includes 0, so that **may be noise**."
    close = [
        text(name)
        for name, other in others[1:]
        if (span := difference(best, other, metric).interval) and span[0] <= 0
    ]
    noise += f" Its lead over {', '.join(close)} may be noise." * bool(close)
    margin = f"{format_metric(*lead, '+')} in {LABELS[metric]}"
    return f"**{text(leader)}** leads {text(second)} by {margin}. {noise}"


def _costs(group: _Group) -> Iterator[Block]:
    mistakes = {name: one.mistakes for name, one in group.candidates.items()}
    yield f"Data: {text(caption(group.best))}."
    yield from renderer_for(group.best).costs(group.models, mistakes)


def _failures(group: _Group) -> Iterator[Block]:
    yield f"Data: {text(caption(group.best))}."
    yield from renderer_for(group.best).failures(group.models)
    yield from worst_mistakes(
        {name: one.mistakes for name, one in group.candidates.items()}, "data/"
    )


def worst_mistakes(by_model: Mapping[str, Mistakes], data: str = "") -> Iterator[Block]:
    """Yield each model's tables of mistakes. All but the first model's are collapsed.

    `data` is what comes before a corpus's name in its path.
    """
    for rank, (name, mistakes) in enumerate(by_model.items()):
        tables = [
            block
            for title, worst in mistakes.worst.items()
            for block in (f"**{text(name)}.** {title}", _mistakes(worst, name, data))
        ]
        yield from [Collapsible(f"The worst mistakes of {name}", tables)] if rank else tables


def _mistakes(mistakes: Sequence[Mistake], model: str, data: str) -> str:
    def command(one: Mistake) -> str:
        place = f"{one.record.id.partition('/')[2]}@{traces.clock(one.onset_s)}"
        words = ["ictal", "review", data + one.record.corpus, "--serve", f"--at={place}"]
        return shlex.join(
            words + [f"--model={model}"] * (one.description in ("missed", "false alarm"))
        )

    rows = [
        [one.record.patient, one.record.id, traces.clock(one.onset_s),
         f"{one.stop_s - one.onset_s:.0f}", format_metric(one.score), one.description, command(one)]
        for one in mistakes
    ]  # fmt: skip
    header = ["Patient", "Recording", "Time", "Duration (s)", "Score", "Mistake", "To see it"]
    return table(header, rows) if rows else ""


def _signal(groups: Sequence[_Group], data: Path) -> Iterator[Block]:
    clips = []
    for name, leader in (next(iter(group.candidates.items())) for group in groups):
        for one in (one for worst in leader.mistakes.worst.values() for one in worst):
            title = f"{name}, {one.description}: {one.record.id} at {traces.clock(one.onset_s)}"
            marks = traces.Marks(spans_of(one.record.seizures), one.alarms)
            moment = traces.Moment(title, one.onset_s, one.stop_s)
            clips.append(traces.clip(one.record.open(data), moment, marks, _CLIP_S))
    if clips:
        yield from ("### The signal of the worst mistakes", traces.viewer(clips), traces.METHOD)


def _searches(candidates: Mapping[str, Candidate]) -> Iterator[Block]:
    for name, one in candidates.items():
        search = one.training.tuning
        if not (trials := search.trials):
            continue
        keys, finished = search.keys, sum(trial.state == "complete" for trial in trials)
        about = f"Data: {caption(one.results.cv)}. {finished} of {len(trials)} trials finished."
        if not one.importances:
            about += " Importances need three finished trials that differ."
        elif finished < _TRIALS_PER_SETTING * len(keys):
            about += f" That is few for {counted(len(keys), 'setting')}, so importances are rough."
        yield from (f"### {text(name)}", text(about), plots.history(search))
        if one.importances:
            yield plots.importances(one.importances)
        rows = [
            [number, trial.error or trial.state, format_metric(trial.objective)]
            + [_setting(trial.values.get(key, "n/a")) for key in keys]
            for number, trial in enumerate(trials, start=1)
        ]
        header = ["Trial", "State", LABELS[search.metric], *keys]
        yield Collapsible("Every trial", [table(header, rows)])
    if untuned := [name for name, one in candidates.items() if not one.training.tuning.trials]:
        yield text(f"No search was run for {', '.join(untuned)}.")
    if any(one.results.cell for one in candidates.values()):
        yield "The study's tables, under the first question, show what mattered among its cells."


def _setting(value: Value) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def corpora_table(parts: Mapping[str, Sequence[Record]]) -> str:
    """Write a row for each corpus in each part of the data. `parts` are by their use."""
    rows = []
    for use, part in parts.items():
        for corpus in sorted({record.corpus for record in part}):
            records = [record for record in part if record.corpus == corpus]
            sums = totals(records)
            hours = f"{sums['duration_s'] / 3600:.1f}"
            counts = [sums["patients"], sums["recordings"], hours, sums["seizures"]]
            rows.append(
                [use + ", background" * records[0].background, corpus_names(records), *counts]
            )
    return table(["Use", "Corpus", "Patients", "Recordings", "Hours", "Seizures"], rows)


def _validation(report: ValidationReport) -> Iterator[Block]:
    excluded = report.excluded
    yield (
        f"Data validation excluded {counted(excluded.recordings, 'recording')}, with "
        f"{excluded.duration_s / 3600:.2f} h and {counted(excluded.seizures, 'seizure')}."
    )
    for severity in ("error", "note"):
        if rows := [[one.path, one.message] for one in report.problems if one.severity == severity]:
            listing = table(["File", "What was found"], rows[:_MOST_PROBLEMS])
            more = "The rest are in reports/validation.json." * (len(rows) > _MOST_PROBLEMS)
            yield Collapsible(
                f"{counted(len(rows), severity)} from data validation", [listing, more]
            )


def _people(side: Patients, background: Collection[str]) -> str:
    """List the patients of one side of a fold, and count the people of each background corpus."""
    counts = Counter(name.partition("/")[0] for name in side.names if name in background)
    named = [name for name in side.names if name not in background]
    return ", ".join([*named, *(f"{count} of {corpus}" for corpus, count in counts.items())])


def _splits(report: ProjectReport) -> Iterator[Block]:
    split, candidates = report.split, report.candidates
    background = {record.patient for record in report.records if record.background}
    yield text(
        f"{len(split.folds)} folds {split.kind}. Each fold's model is scored on its held-out "
        "patients, whom it was not trained on. Its validation patients decide early stopping and "
        f"the threshold. Test patients: {', '.join(split.test) or 'none'} ({split.test_source})."
    )
    rows = [
        [number, len(fold.train.names), *(_people(side, background) for side in fold.sides[1:])]
        for number, fold in enumerate(split.folds, start=1)
    ]
    yield table(["Fold", "Training patients", "Validation patients", "Held-out patients"], rows)
    for name, one in candidates.items():
        held_out = [fold.patients for fold in one.training.folds]
        theirs = [sorted(fold.held_out.ids - background) for fold in split.folds]
        if [sorted(set(own) - background) for own in held_out] != theirs:
            rows = [[number, ", ".join(own)] for number, own in enumerate(held_out, start=1)]
            yield Collapsible(f"{name} has its own folds", [table(["Fold", "Held out"], rows)])
