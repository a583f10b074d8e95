"""Running a project's study: its cells, the winner, and the report."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from ictal.core.files import write_text
from ictal.core.messages import IctalError, say, some
from ictal.experiments.crossval import Cohort
from ictal.experiments.runs import Run
from ictal.experiments.studies.cost import describe_cost
from ictal.experiments.studies.runner import StudyRunner, best_cell, fold_mean
from ictal.experiments.studies.settings import Cell, Study
from ictal.experiments.studies.write_up import Outcome, write_up
from ictal.experiments.tracking.live import LiveRuns, live_runs
from ictal.models.base import TrainingError
from ictal.pipeline.cohort import cohort_of, load_cohort, load_dataset
from ictal.pipeline.project import Project
from ictal.pipeline.tracking import log_to_mlflow, planned
from ictal.report.study import study_report
from ictal.report.study_plots import draw_study
from ictal.scoring.results import SMOKE, format_metric, marked


def run_study(project: Project, study: Study) -> None:
    """Run every cell, write the winner as the study's own run, and write `study.md`."""
    params, cohort = project.params, load_cohort(project, study.representative.targets)
    for folder in (project.cell_runs, project.cell_results):  # The cache has what is still wanted.
        shutil.rmtree(folder, ignore_errors=True)
    whole = cohort_of(project, *load_dataset(project, whole=True), study.representative.targets)
    say(cost := describe_cost(study.real, whole))
    runs: dict[str, Run] = {}
    reasons = _run_cells(project, study, cohort, study.first_step.cells, runs)
    plan = study.second_step(
        lambda cell, metric: fold_mean(runs[cell.name], metric) if cell.name in runs else None
    )
    if later := [cell for cell in plan.cells if cell.name not in runs.keys() | reasons.keys()]:
        reasons |= _run_cells(project, study, cohort, later, runs)
    ineligible = {
        cell.name for cell in plan.cells if cell.experiment and cell.experiment.why_not_eligible
    }
    eligible = {name: run for name, run in runs.items() if name not in ineligible}
    if not eligible:
        causes = some(dict.fromkeys(reasons.values()), 3, "\n  ")
        raise IctalError(f"No cell that could win can run on this data.\n  {causes}")
    metric = study.task_spec.metric_or_primary(params.promotion.metric)
    best = best_cell(eligible, metric, params.gate.rules_of(study.task_spec.name))
    say(f"{best} is the best cell.")
    cell, winner = next(cell for cell in plan.cells if cell.name == best), project.run(study.name)
    assert cell.experiment
    own = planned(project, cohort, study.name, cell.experiment)
    with live_runs(project.tracking_store, lambda _: own) as live:
        runner = _runner(study, cohort, live)
        runner.write(cell, winner, project.evaluation / study.name, rivals=len(eligible) - 1)
    log_to_mlflow(project, [winner], origin=own.origin)

    development, test = cohort.split.divide(load_dataset(project)[0])
    parts = {"cross-validation": development, "test": test}
    found = write_up(study, params.split, parts, Outcome(plan, runs, reasons, winner, metric))
    draw_study(found, project.study_plots)
    write_text(project.study_file, study_report(found, project.study_plots.name))
    say(f"The study's tables are in {project.relative(project.study_file)}.")
    if study.smoke:
        say(f"{SMOKE}\n{cost}")


def _runner(study: Study, cohort: Cohort, live: LiveRuns) -> StudyRunner:
    return StudyRunner(study, replace(cohort, trainer=replace(cohort.trainer, listener=live)))


def _run_cells(
    project: Project, study: Study, cohort: Cohort, cells: Sequence[Cell], runs: dict[str, Run]
) -> dict[str, str]:
    """Add the cells to `runs`, and return why each that could not run could not."""
    experiments = {cell.name: cell.experiment for cell in cells if cell.experiment}
    plan = cache(lambda name: planned(project, cohort, name, experiments[name], "cell"))
    metric = study.task_spec.primary_metric
    with live_runs(project.tracking_store, plan) as live:
        runner = _runner(study, cohort, live)
        reasons = runner.fit_folds(cells)
        for name in reasons.keys() & set(live.unfinished):
            live.fail(name, reasons[name])
        for cell in (cell for cell in cells if cell.name not in reasons):
            run = project.cell(cell.name)
            try:
                runner.write(cell, run, run.folder / "test")
            except TrainingError as error:
                reasons[cell.name] = str(error)
                live.fail(cell.name, str(error))
                continue
            runs[cell.name], cv = run, run.results.cv
            say(f"{marked(cell.name, cv)}: pooled {metric} {format_metric(cv.metrics[metric])}")
            live.flush()
            log_to_mlflow(project, [run], origin=plan(cell.name).origin)
    for reason in dict.fromkeys(reasons.values()):
        say(f"n/a for {some([name for name in reasons if reasons[name] == reason], 3)}: {reason}")
    return reasons
