"""What differs between finding seizures and giving them types."""

from typing import Any

from ictal.experiments.crossval import FoldTrainer
from ictal.experiments.settings import Experiment
from ictal.experiments.tasks.base import Task
from ictal.experiments.tasks.classification import Classifying
from ictal.experiments.tasks.detection import Detecting, Leaking


def task_of(trainer: FoldTrainer, experiment: Experiment) -> Task[Any]:
    if experiment.classes:
        return Classifying(trainer, experiment)
    return (Leaking if experiment.leaky_split else Detecting)(trainer, experiment)
