"""Running a project's study: its cells, the winner, and the report."""

import shutil
from collections.abc import Sequence

from ictal.core.files import write_text
from ictal.core.messages import IctalError, say, some
from ictal.dataset.catalog import Catalog
from ictal.experiments.registry.gate import rules_of
from ictal.experiments.runs import Run
from ictal.experiments.studies.runner import StudyRunner, best_cell, fold_merit
from ictal.experiments.studies.settings import Cell, Study
from ictal.experiments.studies.write_up import Outcome, write_up
from ictal.models.base import TrainingError
from ictal.pipeline.cohort import Cohort
from ictal.pipeline.project import Project
from ictal.pipeline.promotion import show_in_mlflow
from ictal.report.markdown import figure, marked
from ictal.report.study import study_report


def run_study(project: Project, study: Study) -> None:
    from ictal.report.study_plots import draw_study

    params, cohort = project.params, Cohort.of(project, study.stand_in.targets)
    runner = StudyRunner(study, cohort.trainer, cohort.split, cohort.test)
    for folder in (project.cell_runs, project.cell_results):  # The cache has what is still wanted.
        shutil.rmtree(folder, ignore_errors=True)
    runs: dict[str, Run] = {}
    reasons = _run_cells(project, runner, study.first_step.cells, runs)
    try:
        plan = study.second_step(
            lambda cell, metric: fold_merit(runs[cell.name], metric) if cell.name in runs else None
        )
    except ValueError as error:  # Of a later table, only the first row was checked beforehand.
        raise IctalError(f"params.yaml: study: {error}") from None
    if later := [cell for cell in plan.cells if cell.name not in runs.keys() | reasons.keys()]:
        reasons |= _run_cells(project, runner, later, runs)
    barred = {cell.name for cell in plan.cells if cell.experiment and cell.experiment.barred}
    fair = {name: run for name, run in runs.items() if name not in barred}
    if not fair:
        causes = some(dict.fromkeys(reasons.values()), 3, "\n  ")
        raise IctalError(f"No cell that could win can run on this data.\n  {causes}")
    metric = study.measures.pick(params.promotion.metric)
    best = best_cell(fair, metric, rules_of(study.stand_in.task, params.gate.rules))
    say(f"{best} is the best cell.")
    cell, winner = next(cell for cell in plan.cells if cell.name == best), project.run(study.name)
    runner.write(cell, winner, project.evaluation / study.name, rivals=len(fair) - 1)
    show_in_mlflow(project, runs=[winner])

    development, test = cohort.split.divide(Catalog.load(project.dataset).records())
    parts = {"cross-validation": development, "test": test}
    found = write_up(study, params.split, parts, Outcome(plan, runs, reasons, winner, metric))
    draw_study(found, project.study_plots)
    write_text(project.study_file, study_report(found, project.study_plots.name))
    say(f"The study's tables are in {project.relative(project.study_file)}.")


def _run_cells(
    project: Project, runner: StudyRunner, cells: Sequence[Cell], runs: dict[str, Run]
) -> dict[str, str]:
    """Add the cells to `runs`, and return why each that could not run could not."""
    reasons, headline = runner.fit_folds(cells), runner.study.measures.headline
    for cell in cells:
        run = project.cell(cell.name)
        try:
            if cell.name not in reasons:
                runner.write(cell, run, run.folder / "test")
        except TrainingError as error:
            reasons[cell.name] = str(error)
        if cell.name not in reasons:
            runs[cell.name] = run
            cv = run.results["cv"]
            say(f"{marked(cell.name, cv)}: pooled {headline} {figure(cv['metrics'][headline])}")
            show_in_mlflow(project, runs=[run])
    for reason in dict.fromkeys(reasons.values()):
        say(f"n/a for {some([name for name in reasons if reasons[name] == reason], 3)}: {reason}")
    return reasons
