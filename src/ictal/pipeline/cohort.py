"""A project's patients, with the test patients kept apart from the bench."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from ictal.core.errors import IctalError
from ictal.dataset.catalog import Catalog
from ictal.dataset.record import Record
from ictal.dataset.splits import Split
from ictal.experiments.bench import Bench
from ictal.experiments.evaluate import against_montage
from ictal.pipeline.project import Project
from ictal.scoring.evaluation import unborne
from ictal.scoring.reference import Reference


@dataclass(frozen=True)
class Cohort:
    split: Split
    bench: Bench
    test: list[Record]

    @classmethod
    def of(cls, project: Project) -> Self:
        split, records = Split.load(project.split_file), Catalog.load(project.dataset).records()
        held = set(split.test)
        development = [record for record in records if record.patient not in held]
        check_experiments(project, development)
        bench = Bench(development, project.data, project.cache, project.params.compute)
        return cls(split, bench, [record for record in records if record.patient in held])


def check_experiments(project: Project, development: Sequence[Record]) -> None:
    """Refuse what cannot work on these recordings, in any experiment, before one of them trains."""
    params, problems = project.params, []
    metrics = {"promotion.metric": params.promotion.metric}
    for name, experiment in params.experiments.items():
        if reason := against_montage(experiment.montage, development):
            problems.append(
                f"experiments.{name}.montage: {reason} Choose another montage, or set its "
                "min_channels to mask what is missing."
            )
        if experiment.search and experiment.tuned:
            metrics[f"experiments.{name}.search.metric"] = experiment.search.metric
    reasons = unborne(Reference(development))
    problems += [
        f"{key}: found {metric}, but {reasons[metric]}. Use auroc."
        for key, metric in metrics.items()
        if metric in reasons
    ]
    if problems:
        raise IctalError("\n".join(f"params.yaml: {problem}" for problem in problems))
    if params.compute.device in ("cuda", "mps"):
        from ictal.training.loop import pick_device

        pick_device(params.compute.device)
