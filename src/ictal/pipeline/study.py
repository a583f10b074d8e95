"""Running a project's study: its cells, the winner, and the report."""

from ictal.core.errors import IctalError, some
from ictal.core.files import write_text
from ictal.core.progress import say
from ictal.dataset.catalog import Catalog
from ictal.experiments.runs import Run
from ictal.experiments.studies.cells import StudyRunner, best_cell
from ictal.experiments.studies.grid import Study
from ictal.experiments.studies.write_up import write_up
from ictal.models.base import TrainingError
from ictal.pipeline.champions import show_in_mlflow
from ictal.pipeline.cohort import Cohort
from ictal.pipeline.project import Project
from ictal.report.markdown import figure
from ictal.report.study import study_report


def run_study(project: Project, study: Study) -> None:
    from ictal.report.study_plots import draw_study

    params, cohort = project.params, Cohort.of(project, study.experiments[0].targets)
    runner = StudyRunner(study, cohort.bench, cohort.split, cohort.test)
    reasons, runs = _run_cells(project, runner)
    best = best_cell(runs, params.promotion.metric, params.gate.rules)
    say(f"{best} is the best cell.")
    cell = next(cell for cell in study.cells if cell.name == best)
    winner = project.run(study.name)
    runner.write(cell, winner, project.evaluation / study.name, rivals=len(runs) - 1)
    show_in_mlflow(project, runs=[winner])

    records, test = Catalog.load(project.dataset).records(), set(cohort.split.test)
    parts = {
        "cross-validation": [record for record in records if record.patient not in test],
        "test": [record for record in records if record.patient in test],
    }
    found = write_up(study, params.split, parts, runs, reasons, winner, params.promotion.metric)
    draw_study(found, project.study_plots)
    write_text(project.study_file, study_report(found, project.study_plots.name))
    say(f"The study's tables are in {project.relative(project.study_file)}.")


def _run_cells(project: Project, runner: StudyRunner) -> tuple[dict[str, str], dict[str, Run]]:
    reasons, runs = runner.fit_folds(), {}
    for cell in runner.study.cells:
        run = project.cell(cell.name)
        try:
            if cell.name not in reasons:
                runner.write(cell, run, run.folder / "test")
        except TrainingError as error:
            reasons[cell.name] = str(error)
        if cell.name in reasons:
            say(f"{cell.name} is n/a: {reasons[cell.name]}")
            continue
        runs[cell.name] = run
        say(f"{cell.name}: pooled AUROC {figure(run.results['cv']['metrics']['auroc'])}")
        show_in_mlflow(project, runs=[run])
    if not runs:
        causes = some(dict.fromkeys(reasons.values()), 3, "\n  ")
        raise IctalError(f"No cell of the study can run on this data.\n  {causes}")
    return reasons, runs
