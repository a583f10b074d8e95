"""How often the gate fails when only an experiment's seed has changed.

In a project that has been reproduced:  python gate_noise.py EXPERIMENT SEEDS

Each seed is tuned and cross-validated afresh, and then every ordered pair goes through the gate.
"""

import sys
from collections import Counter
from itertools import permutations
from typing import Any

from ictal.experiments.registry.gate import apply_rules, rules_of
from ictal.experiments.tasks import task_of
from ictal.experiments.train import cross_validate
from ictal.experiments.tuning import tune
from ictal.pipeline.cohort import Cohort
from ictal.pipeline.project import Project


def figures(project: Project, name: str, seed: int) -> dict[str, Any]:
    experiment = project.experiment(name).model_copy(update={"seed": seed})
    cohort = Cohort.of(project, experiment.targets)
    best = experiment.with_values(tune(cohort.trainer, experiment, cohort.split)["values"])
    task = task_of(cohort.trainer, best)
    folds = cross_validate(cohort.trainer, [(best, fold) for fold in task.folds(cohort.split)])
    pooled = task.join([fold.scored for fold in folds])
    threshold = task.threshold(pooled)
    return task.figures(pooled, cohort.trainer.records, threshold and threshold.value)


def main(name: str, seeds: int) -> None:
    project = Project.find(".")
    rules = rules_of(project.experiment(name).task, project.params.gate.rules)
    runs = [figures(project, name, seed) for seed in range(seeds)]
    failures = [
        [f.metric for f in apply_rules(rules, new, old) if f.fails]
        for new, old in permutations(runs, 2)
    ]
    by_metric = Counter(metric for failed in failures for metric in failed)
    print(
        f"{name} on {runs[0]['data']['corpus']}: {sum(map(bool, failures))} of {len(failures)} fail"
    )
    for metric in rules:
        if None not in (values := [run["metrics"][metric] for run in runs]):
            print(f"  {metric}: {min(values):.3f} to {max(values):.3f}, {by_metric[metric]} fail")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
