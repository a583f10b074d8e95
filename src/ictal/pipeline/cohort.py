"""Loading a project's patients, and checking its experiments against them before any trains."""

from collections.abc import Iterator, Sequence

from ictal.core.messages import IctalError, counted, say
from ictal.core.parallel import pick_device
from ictal.dataset.catalog import Catalog
from ictal.dataset.classes import targeting
from ictal.dataset.records import Record
from ictal.dataset.splits import Split
from ictal.experiments.crossval import Cohort, FoldTrainer
from ictal.experiments.settings import Experiment
from ictal.experiments.studies.smoke import smoke_dataset
from ictal.experiments.tasks import task_of
from ictal.features.preprocessing import montage_caveats, why_not_derivable
from ictal.pipeline.params import Params
from ictal.pipeline.project import Project


def load_dataset(project: Project, *, whole: bool = False) -> tuple[list[Record], Split]:
    """Load the recordings and their split. A smoke run gets pieces of them, unless `whole`."""
    split, records = Split.load(project.split_file), Catalog.load(project.dataset).records()
    if (study := project.params.study) and study.smoke and not whole:
        return smoke_dataset(records, split, project.params.split, study.representative)
    return records, split


def load_cohort(project: Project, targets: Sequence[str]) -> Cohort:
    """Check the experiments, and load the patients to run them on."""
    records, split = load_dataset(project, whole=True)
    check_experiments(project.params, records, split)
    untyped = sum(seizure.type == "sz" for record in records for seizure in record.seizures)
    if targets and untyped:
        say(f"No type is given for {counted(untyped, 'seizure')}: counted as not a target.")
    if project.params.study and project.params.study.smoke:
        records, split = load_dataset(project)
    return cohort_of(project, records, split, targets)


def cohort_of(
    project: Project, records: Sequence[Record], split: Split, targets: Sequence[str]
) -> Cohort:
    """Set the test patients apart. Given `targets`, other seizures become background."""
    development, test = split.divide(targeting(records, targets))
    trainer = FoldTrainer(development, project.data, project.cache, project.params.compute)
    return Cohort(split, trainer, test)


def check_experiments(params: Params, records: Sequence[Record], split: Split) -> None:
    """Raise one error that lists what cannot work on these recordings, in any experiment."""
    problems, (development, _) = [], split.divide(records)
    for name, experiment in params.experiments.items():
        key = f"experiments.{name}"
        if reason := why_not_derivable(experiment, experiment.usable(development)):
            problems.append(
                f"{key}.montage: {reason} Choose another montage, or set its min_channels to mask "
                "what is missing."
            )
        problems += _problems(params, key, {key: experiment}, development, split)
    if study := params.study:
        cells = {f"study: in the cell {c.name}": c.experiment for c in study.cells if c.experiment}
        problems += _problems(params, "study.base", cells, development, split)
    if problems:
        raise IctalError("\n".join(f"params.yaml: {one}" for one in dict.fromkeys(problems)))
    everything = [*params.experiments.values(), *(study.experiments if study else ())]
    for caveat in montage_caveats((experiment.montage for experiment in everything), records):
        say(f"warning: {caveat}")
    if params.compute.device in ("cuda", "mps") and not params.compute.scheduler:
        pick_device(params.compute.device)


def _problems(
    params: Params,
    key: str,
    experiments: dict[str, Experiment],
    development: Sequence[Record],
    split: Split,
) -> Iterator[str]:
    """Check experiments, by their keys in the params, that share a task and its labels."""
    task = task_of(first := next(iter(experiments.values())))
    records = targeting(development, first.targets)
    if reason := task.why_not_trainable(records, split, key):
        yield reason
        return
    undefined, metrics = (
        task.undefined_metrics(records),
        {"promotion.metric": params.promotion.metric},
    )
    for own, experiment in experiments.items():
        if experiment.search and experiment.space:
            metrics[f"{own}.search.metric"] = experiment.search.metric
    for own, metric in metrics.items():
        if metric in undefined:
            yield f"{own}: found {metric}, but {undefined[metric]}. Use auroc."
