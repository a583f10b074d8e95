"""The stages of `dvc.yaml`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ictal.core.digest import PACKAGE, digest
from ictal.core.files import read_document, read_text, write_json, write_text
from ictal.core.messages import IctalError, exit_on_error, say
from ictal.corpora.layouts import read_corpus
from ictal.corpora.simulator import corpus as simulator
from ictal.dataset import catalog as ingestion
from ictal.dataset import validation
from ictal.dataset.catalog import Catalog
from ictal.dataset.records import totals
from ictal.dataset.splits import split_patients
from ictal.experiments import runs, tuning
from ictal.experiments import train as training
from ictal.experiments.evaluate import evaluate_run
from ictal.features.preprocessing import why_not_derivable
from ictal.pipeline.cohort import Cohort, check_experiments
from ictal.pipeline.project import Project
from ictal.pipeline.promotion import hold_contests, show_in_mlflow
from ictal.pipeline.reporting import publish_report
from ictal.pipeline.study import run_study
from ictal.report import plots, summary
from ictal.scoring.tasks import TASKS
from ictal.training.datasets import feed_for


@contextmanager
def project() -> Iterator[Project]:
    """Open the project in the current folder, with all of its params checked."""
    with exit_on_error():
        found = Project.find(Path.cwd())
        if not found.links_running_code:
            linked = found.code.resolve()
            raise IctalError(
                f"{found.code} leads to {linked}, but the ictal that is running is {PACKAGE}, so "
                "DVC would watch the wrong code. Activate the right environment, or run "
                "`ictal init .` to link this one."
            )
        if found.params.study and "stages/study.py" not in read_text(found.pipeline_file):
            raise IctalError(
                "params.yaml has a study, but dvc.yaml has no stage that runs it. Make a new "
                "project with `ictal init DIR --study tonic-clonic`, and put your study in it."
            )
        own = any(one.model.PLUGIN for one in found.params.entrants.values())
        if own and found.plugins.name not in read_text(found.pipeline_file):
            raise IctalError(
                "DVC would not notice a change to your own model. In dvc.yaml, add `plugins` to "
                "the deps of the stages tune and train, and of study if there is one."
            )
        found.tidy()
        yield found


def simulate(project: Project, name: str) -> None:
    simulator.simulate(project.data / name, project.params.simulate[name], project.params.compute)


def ingest(project: Project, name: str) -> None:
    settings, root = project.params.corpora[name], project.data / name
    corpus = read_corpus(root, settings)
    catalog = ingestion.ingest(
        name, settings.role, root, corpus, project.params.compute, project.cache
    )
    catalog.save(project.catalogs / name)
    counts = totals(catalog.records())
    say(
        f"{name} ({corpus.layout}): {counts['patients']} patients, {counts['recordings']} "
        f"recordings, {counts['duration_s'] / 3600:.1f} h, {counts['seizures']} seizures."
    )


def validate(project: Project) -> None:
    whole = Catalog.join([Catalog.load(project.catalogs / name) for name in project.params.corpora])
    limits = project.params.validation
    validation.validate(whole, limits, project.validation_file, project.data_docs).save(
        project.dataset
    )


def split(project: Project) -> None:
    made = split_patients(Catalog.load(project.dataset).records(), project.params.split)
    made.save(project.split_file)
    say(
        f"{len(made.development)} patients form {len(made.folds)} folds. "
        f"Test patients: {len(made.test)} ({made.test_source})."
    )


def featurize(project: Project, name: str) -> None:
    experiment, records = project.experiment(name), Catalog.load(project.dataset).records()
    check_experiments(project, records, split_patients(records, project.params.split))
    usable = [r for r in experiment.reads(records) if not why_not_derivable(experiment, [r])]
    feed = feed_for(experiment, project.data, project.cache)
    computed, keys = feed.fill(usable, project.params.compute), sorted(feed.keys(usable))
    stored = {"recordings": len(usable), "digest": digest(keys)}
    write_json(project.features / f"{name}.json", stored)
    share = f"{computed} of {len(keys)} {'seizures' if experiment.classes else 'recordings'}"
    say(f"Computed features for {share}; the rest were cached.")


def tune(project: Project, name: str) -> None:
    cohort = Cohort.of(project, project.experiment(name).targets)
    found = tuning.tune(cohort.trainer, project.experiment(name), cohort.split)
    write_json(project.tuning / f"{name}.json", {"format": runs.FORMAT, **found})


def train(project: Project, name: str) -> None:
    cohort = Cohort.of(project, project.experiment(name).targets)
    found = read_document(project.tuning / f"{name}.json", runs.FORMAT)
    folder = project.run(name).folder
    training.train(cohort.trainer, project.experiment(name), cohort.split, found, folder)


def evaluate(project: Project, name: str) -> None:
    cohort, run = Cohort.of(project, project.experiment(name).targets), project.run(name)
    evaluate_run(
        name, run, cohort.trainer, cohort.test, cohort.split.test_source, project.evaluation / name
    )
    show_in_mlflow(project, runs=[run])


def study(project: Project) -> None:
    if project.params.study is None:
        raise IctalError("params.yaml has no study. Remove the stage `study` from dvc.yaml.")
    run_study(project, project.params.study)


def promote(project: Project) -> None:
    if trial_run := "DVC_EXP_BASELINE_REV" in os.environ:
        say("A run under `dvc exp` promotes nothing. To keep it, run `ictal registry promote`.")
    else:
        latest = [project.run(name) for name in project.params.entrants]
        show_in_mlflow(project, hold_contests(project), latest)
    decisions = sum(len(project.registry(task).history.decisions) for task in TASKS)
    write_json(project.promotion_file, {"judged": not trial_run, "decisions": decisions})


def report(project: Project) -> None:
    results = {name: project.run(name).results for name in project.params.entrants}
    cells = {name: run.results for name, run in project.cells().items()}
    write_json(project.metrics_file, summary.metrics(results | cells))
    write_text(project.summary_file, summary.summary(results))
    plots.write_rows(results, project.plots)
    print(summary.leaderboard(results), flush=True)


def page(project: Project) -> None:
    publish_report(project)
    say(
        f"Open {project.relative(project.page_file)} for the report, or compare runs in `ictal ui`."
    )
