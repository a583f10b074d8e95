"""What differs between finding seizures and giving them types."""

from typing import Any

from ictal.experiments.bench import Bench
from ictal.experiments.experiment import Experiment
from ictal.experiments.tasks.base import Task
from ictal.experiments.tasks.classifying import Classifying
from ictal.experiments.tasks.detecting import Detecting
from ictal.experiments.tasks.leaking import Leaking


def task_of(bench: Bench, experiment: Experiment) -> Task[Any]:
    if experiment.classes:
        return Classifying(bench, experiment)
    return (Leaking if experiment.leaky_split else Detecting)(bench, experiment)
