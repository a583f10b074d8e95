"""The stages of `dvc.yaml`. Projects' scripts call these by name, so the names must stay.

Each stage is a process of its own, so each imports only what it runs.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ictal.core.digest import PACKAGE, digest
from ictal.core.files import read_text, to_json, write_json, write_text
from ictal.core.messages import IctalError, exit_on_error, say
from ictal.core.settings import plugins_in
from ictal.dataset.catalog import Catalog
from ictal.dataset.records import totals
from ictal.dataset.reviewed import key_of, note_on_verdicts, why_unused, with_verdicts
from ictal.dataset.splits import split_patients
from ictal.pipeline.parents import parent_digests, with_parent
from ictal.pipeline.project import Project
from ictal.scoring.tasks import TASKS


@contextmanager
def project() -> Iterator[Project]:
    """Open the project in the current folder, with all of its params checked."""
    with exit_on_error():
        found = Project.find(Path.cwd())
        found.link_to_original()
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
        own = any(plugins_in(one) for one in found.params.candidates.values())
        if own and found.plugins.name not in read_text(found.pipeline_file):
            raise IctalError(
                "DVC would not notice a change to your own code, since `plugins` is not among the "
                "deps in dvc.yaml. Run `ictal upgrade`."
            )
        tuned = any(one.parent for one in found.params.experiments.values())
        if tuned and found.relative(found.parents) not in read_text(found.pipeline_file):
            raise IctalError(
                "DVC would not notice a change to an experiment's parent, since build/parents is "
                "not among the deps in dvc.yaml. Run `ictal upgrade`."
            )
        found.tidy()
        yield found


def simulate(project: Project, name: str) -> None:
    """Write a simulated corpus."""
    from ictal.corpora.simulator.corpus import simulate

    simulate(project.data / name, project.params.simulate[name], project.params.compute)
    write_text(project.listing(name).with_stem("simulated"), project.inventory(name))


def list_files(project: Project, name: str) -> None:
    """List a corpus's files with their digests, which is how DVC learns of a change to them."""
    # A simulated corpus is listed by its own stage, which may not have run yet.
    is_simulated = name in project.params.simulate
    listing = to_json(project.verdicts_listing) if is_simulated else project.inventory(name)
    write_text(project.listing(name), listing)
    # The stage `promote` depends on this, so that it runs again once an experiment is applied.
    write_json(project.runners / f"{name}.json", {"dvc_exp": bool(project.dvc_baseline)})
    write_text(project.parents / f"{name}.json", parent_digests(project))


def ingest(project: Project, name: str) -> None:
    """Read a corpus into a catalog."""
    from ictal.corpora.layouts import read_corpus
    from ictal.dataset.catalog import ingest

    settings, root = project.params.corpora[name], project.data / name
    corpus = read_corpus(root, settings)
    catalog = ingest(name, settings.role, root, corpus, project.params.compute, project.cache)
    catalog = with_verdicts(catalog, corpus, project.verdicts)
    catalog.save(project.catalogs / name)
    for note in note_on_verdicts(catalog):
        say(note)
    counts = totals(catalog.records())
    say(
        f"{name} ({corpus.layout}): {counts['patients']} patients, {counts['recordings']} "
        f"recordings, {counts['duration_s'] / 3600:.1f} h, {counts['seizures']} seizures."
    )


def validate(project: Project) -> None:
    """Check the corpora's catalogs, and join what passes into the dataset."""
    from ictal.dataset.validation import validate

    limits, corpora = project.params.validation, project.params.corpora
    joined = Catalog.join([Catalog.load(project.catalogs / name) for name in corpora])
    for message in why_unused(project.verdicts, {*map(key_of, joined.records())}):
        say(f"warning: {message}")
    accepted = validate(joined, limits, corpora, project.validation_file, project.data_docs)
    accepted.save(project.dataset)


def split(project: Project) -> None:
    """Divide the patients into a test set and folds."""
    made = split_patients(Catalog.load(project.dataset).records(), project.params.split)
    made.save(project.split_file)
    say(
        f"{len(made.development)} patients form {len(made.folds)} folds. "
        f"Test patients: {len(made.test)} ({made.test_source})."
    )


def featurize(project: Project, name: str) -> None:
    """Fill the cache with an experiment's features."""
    from ictal.experiments.tasks import task_of
    from ictal.features.preprocessing import why_not_derivable
    from ictal.pipeline.cohort import check_experiments

    experiment, records = project.experiment(name), Catalog.load(project.dataset).records()
    check_experiments(project.params, records, split_patients(records, project.params.split))
    for other in project.params.experiments:
        with_parent(project, other)
    usable = [r for r in experiment.usable(records) if not why_not_derivable(experiment, [r])]
    dataset = task_of(experiment).dataset(project.data, project.cache)
    computed, keys = dataset.fill(usable, project.params.compute), sorted(dataset.keys(usable))
    stored = {"recordings": len(usable), "digest": digest(keys)}
    write_json(project.features / f"{name}.json", stored)
    say(f"Computed features for {computed} of {len(keys)} {dataset.UNIT}; the rest were cached.")


def tune(project: Project, name: str) -> None:
    """Run an experiment's search, if it has one."""
    from ictal.experiments.tuning import tune
    from ictal.pipeline.cohort import load_cohort
    from ictal.pipeline.tracking import shown_live

    experiment = with_parent(project, name)
    cohort = load_cohort(project, experiment.targets)
    with shown_live(project, cohort, name) as trainer:
        tune(trainer, experiment, cohort.split).save(project.tuning / f"{name}.json")


def train(project: Project, name: str) -> None:
    """Train an experiment's folds and its bundle."""
    from ictal.experiments.runs import SearchResult
    from ictal.experiments.train import train
    from ictal.pipeline.cohort import load_cohort
    from ictal.pipeline.tracking import shown_live

    experiment = with_parent(project, name)
    cohort = load_cohort(project, experiment.targets)
    search = SearchResult.load(project.tuning / f"{name}.json")
    with shown_live(project, cohort, name) as trainer:
        train(trainer, experiment, cohort.split, search, project.run(name).folder)


def evaluate(project: Project, name: str) -> None:
    """Compute an experiment's metrics, and log its run to MLflow."""
    from ictal.experiments.evaluate import evaluate_run
    from ictal.pipeline.cohort import load_cohort
    from ictal.pipeline.tracking import log_to_mlflow, planned, shown_live

    experiment, run = with_parent(project, name), project.run(name)
    cohort = load_cohort(project, experiment.targets)
    with shown_live(project, cohort, name):
        evaluate_run(name, run, cohort, project.evaluation / name).save(run.results_file)
    log_to_mlflow(project, [run], origin=planned(project, cohort, name, experiment).origin)


def study(project: Project) -> None:
    """Run a study's cells, choose the winner, and write the study's report."""
    from ictal.pipeline.study import run_study

    if project.params.study is None:
        raise IctalError("params.yaml has no study. Remove the stage `study` from dvc.yaml.")
    run_study(project, project.params.study)


def promote(project: Project) -> None:
    """Register the latest runs, and choose the champions."""
    from ictal.pipeline.champions import choose_champions
    from ictal.pipeline.tracking import log_to_mlflow

    if under_exp := bool(project.dvc_baseline):
        say("A run under `dvc exp` promotes nothing. Apply it, and run `ictal registry promote`.")
    else:
        latest = [project.run(name) for name in project.params.candidates]
        log_to_mlflow(project, latest, choose_champions(project))
    decisions = sum(len(project.registry(task).history.decisions) for task in TASKS)
    write_json(project.promotion_file, {"judged": not under_exp, "decisions": decisions})


def report(project: Project) -> None:
    """Write the metrics, the summary and the data for `dvc plots`."""
    from ictal.report import plots, summary

    results = {name: project.run(name).results for name in project.params.candidates}
    cells = {name: run.results for name, run in project.cells().items()}
    write_json(project.metrics_file, summary.metrics(results | cells))
    if project.main_metrics_file.name in read_text(project.pipeline_file):
        write_json(project.main_metrics_file, summary.main_metrics(results))
    write_text(project.summary_file, summary.summary(results))
    plots.write_rows(results, project.plots)
    print(summary.leaderboard(results), flush=True)


def page(project: Project) -> None:
    """Write the HTML report."""
    from ictal.pipeline.reporting import publish_report

    publish_report(project)
    say(
        f"Open {project.relative(project.page_file)} for the report, or compare runs in `ictal ui`."
    )
