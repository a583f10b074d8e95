"""Gathering what a project's report shows, and publishing it."""

from pathlib import Path

import pandas as pd

from ictal.core.files import read_document, read_text, write_text
from ictal.core.messages import IctalError, say
from ictal.dataset import validation
from ictal.dataset.catalog import Catalog
from ictal.dataset.classes import targeting
from ictal.dataset.records import Record
from ictal.dataset.splits import Split
from ictal.experiments.runs import Run
from ictal.experiments.tracking.tracker import TrackingError
from ictal.experiments.tuning import importances
from ictal.pipeline.project import Project
from ictal.report import mistakes
from ictal.report.pages.layout import Folded
from ictal.report.pages.report import Entrant, Evidence, report_page
from ictal.scoring.tasks import TASKS


def publish_report(project: Project, *, signal: bool = False) -> Path:
    """Write the report. One with signal has a file of its own, and stays out of MLflow."""
    file = project.signal_page_file if signal else project.page_file
    write_text(file, report_page(_evidence(project), project.data if signal else None))
    try:
        if not signal:
            attach_report(project)
    except TrackingError as error:
        say(f"warning: {error}")
    return file


def attach_report(project: Project) -> None:
    """Make the report an artifact of the runs that it is about."""
    for run in map(project.run, project.params.entrants):
        if project.page_file.is_file() and run.is_whole:
            project.tracker.attach(run, project.page_file)


def _evidence(project: Project) -> Evidence:
    runs = {name: project.run(name) for name in project.params.entrants}
    records = Catalog.load(project.dataset).records()
    return Evidence(
        {name: _entrant(run, records) for name, run in runs.items()},
        {task: title for task in TASKS if (title := project.registry(task).history.title)},
        records,
        Split.load(project.split_file),
        read_document(project.validation_file, validation.FORMAT),
        _study(project),
        sum(bool(run.results["cv"].get("leaky")) for run in project.cells().values()),
    )


def _entrant(run: Run, records: list[Record]) -> Entrant:
    if not run.is_whole:
        raise IctalError(f"{run.results_file} is missing or out of date. Run `dvc repro`.")
    experiment, predictions = run.experiment, pd.read_parquet(run.out_of_fold)
    by_id = {record.id: record for record in targeting(records, experiment.targets)}
    if not by_id.keys() >= set(predictions["recording"].unique()):
        raise IctalError(f"{run.results_file} is about other recordings. Run `dvc repro`.")
    find = mistakes.of_classifier if experiment.classes else mistakes.of_detector
    found = find(predictions, by_id)
    shares = importances(run.training["tuning"])
    return Entrant(run.results, run.training, shares, found, experiment.barred)


def _study(project: Project) -> Folded | None:
    if not (project.params.study and project.study_file.is_file()):
        return None
    plots = project.study_plots
    pictures = {f"{plots.name}/{file.name}": file.read_bytes() for file in plots.glob("*.png")}
    title = f"The study {project.params.study.name}: every cell"
    return Folded(title, [read_text(project.study_file)], pictures)
