"""A project's patients, with the test patients kept apart from the bench."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from ictal.core.messages import IctalError, counted, say
from ictal.dataset.catalog import Catalog
from ictal.dataset.classes import targeting, why_not_classifiable
from ictal.dataset.records import Record
from ictal.dataset.splits import Split
from ictal.experiments.crossval import FoldTrainer
from ictal.features.preprocessing import why_not_derivable
from ictal.pipeline.params import Params
from ictal.pipeline.project import Project
from ictal.scoring.detection import unborne
from ictal.scoring.reference import Reference
from ictal.scoring.tasks import FROM_ECG


@dataclass(frozen=True)
class Cohort:
    split: Split
    trainer: FoldTrainer
    test: list[Record]

    @classmethod
    def of(cls, project: Project, targets: Sequence[str]) -> Self:
        """Only seizures of the `targets`, if there are any, keep their labels."""
        split, records = Split.load(project.split_file), Catalog.load(project.dataset).records()
        check_experiments(project, records, split)
        untyped = sum(seizure.type == "sz" for record in records for seizure in record.seizures)
        if targets and untyped:
            say(f"No type is given for {counted(untyped, 'seizure')}: counted as not a target.")
        development, test = split.divide(targeting(records, targets))
        trainer = FoldTrainer(development, project.data, project.cache, project.params.compute)
        return cls(split, trainer, test)


def check_experiments(project: Project, records: Sequence[Record], split: Split) -> None:
    """Refuse what cannot work on these recordings, in any experiment, before one of them trains."""
    params, problems, (development, _) = project.params, [], split.divide(records)
    for name, experiment in params.experiments.items():
        if reason := why_not_derivable(experiment, experiment.reads(development)):
            problems.append(
                f"experiments.{name}.montage: {reason} Choose another montage, or set its "
                "min_channels to mask what is missing."
            )
    for name, entrant in params.entrants.items():
        if entrant.task == FROM_ECG and not entrant.reads(development):
            problems.append(f"{name} is of the task {FROM_ECG}, but no recording has an ECG.")
        if entrant.classes and (reason := why_not_classifiable(development, entrant.classes)):
            block = f"experiments.{name}" if name in params.experiments else "study.base"
            problems.append(f"{block}.classes: {reason} Label the types, or group them otherwise.")
    for targets in sorted({one.targets for one in params.entrants.values() if not one.classes}):
        labelled = targeting(development, targets)
        problems += _against_folds(labelled, split, targets) or _unborne(params, labelled, targets)
    if problems:
        raise IctalError("\n".join(f"params.yaml: {problem}" for problem in problems))
    if params.compute.device in ("cuda", "mps") and not params.compute.scheduler:
        from ictal.training.loop import pick_device

        pick_device(params.compute.device)


def _against_folds(records: Sequence[Record], split: Split, targets: Sequence[str]) -> list[str]:
    ill = {record.patient for record in records if record.seizures}
    if all(ill & set(part) for f in split.folds for part in (f.fit, f.holdout, f.scored)):
        return []
    return [
        f"split.targets: {counted(len(ill), 'patient')} outside the test set had "
        f"{' or '.join(targets)} seizures, and a part of a fold has none of them. Set it to "
        f"[{', '.join(targets)}], so that they are shared out, or choose other targets."
    ]


def _unborne(params: Params, records: Sequence[Record], targets: Sequence[str]) -> list[str]:
    metrics, reasons = {"promotion.metric": params.promotion.metric}, unborne(Reference(records))
    blocks = {f"experiments.{name}": one for name, one in params.experiments.items()}
    for cell in params.study.cells if params.study else ():
        blocks |= {f"study: in the cell {cell.name}": cell.experiment} if cell.experiment else {}
    for key, experiment in blocks.items():
        if experiment.search and experiment.tuned and experiment.targets == targets:
            metrics[f"{key}.search.metric"] = experiment.search.metric
    return [
        f"{key}: found {metric}, but {reasons[metric]}. Use auroc."
        for key, metric in metrics.items()
        if metric in reasons
    ]
