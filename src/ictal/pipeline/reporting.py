"""Gathering what a project's report page shows, writing it, and attaching it to MLflow runs."""

from pathlib import Path

import pandas as pd

from ictal.core.files import read_text, write_text
from ictal.core.messages import IctalError, say
from ictal.dataset.classes import targeting
from ictal.dataset.records import Record
from ictal.dataset.validation import ValidationReport
from ictal.experiments.runs import Run
from ictal.experiments.tracking.tracker import TrackingError
from ictal.experiments.tuning import importances
from ictal.pipeline.cohort import load_dataset
from ictal.pipeline.project import Project
from ictal.pipeline.tracking import tracker_of
from ictal.report.pages.layout import Collapsible
from ictal.report.pages.report import Candidate, ProjectReport, report_page
from ictal.report.summary import renderer_for
from ictal.scoring.tasks import TASKS


def publish_report(project: Project, *, signal: bool = False) -> Path:
    """Write the report page and return its path. One with signal is never sent to MLflow."""
    file = project.signal_page_file if signal else project.page_file
    write_text(file, report_page(_gather(project), project.data if signal else None))
    try:
        if not signal:
            attach_report(project)
    except TrackingError as error:
        say(f"warning: {error}")
    return file


def attach_report(project: Project) -> None:
    """Add the report page to each candidate's MLflow run, as an artifact."""
    for run in map(project.run, project.params.candidates):
        if project.page_file.is_file() and run.is_complete:
            tracker_of(project).attach(run, project.page_file)


def _gather(project: Project) -> ProjectReport:
    runs = {name: project.run(name) for name in project.params.candidates}
    records, split = load_dataset(project)
    return ProjectReport(
        {name: _candidate(run, records) for name, run in runs.items()},
        {task: line for task in TASKS if (line := project.registry(task).history.summary)},
        records,
        split,
        ValidationReport.load(project.validation_file),
        _study(project),
        sum(run.results.cv.leaky for run in project.cells().values()),
    )


def _candidate(run: Run, records: list[Record]) -> Candidate:
    if not run.is_complete:
        raise IctalError(f"{run.results_file} is missing or out of date. Run `dvc repro`.")
    experiment, predictions = run.experiment, pd.read_parquet(run.out_of_fold)
    by_id = {record.id: record for record in targeting(records, experiment.targets)}
    if not by_id.keys() >= set(predictions["recording"].unique()):
        raise IctalError(f"{run.results_file} is about other recordings. Run `dvc repro`.")
    mistakes = renderer_for(run.results.cv).mistakes(predictions, by_id)
    by_key = importances(run.training.tuning)
    return Candidate(run.results, run.training, by_key, mistakes, run.why_not_eligible)


def _study(project: Project) -> Collapsible | None:
    if not (project.params.study and project.study_file.is_file()):
        return None
    plots = project.study_plots
    pictures = {f"{plots.name}/{file.name}": file.read_bytes() for file in plots.glob("*.png")}
    title = f"The study {project.params.study.name}: every cell"
    return Collapsible(title, [read_text(project.study_file)], pictures)
