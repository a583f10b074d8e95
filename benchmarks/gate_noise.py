"""How often the gate fails when only an experiment's seed has changed.

In a project that has been reproduced:  python gate_noise.py EXPERIMENT SEEDS

Each seed is tuned and cross-validated afresh, and then every ordered pair goes through the gate.
"""

import sys
from collections import Counter
from itertools import permutations

from ictal.experiments.registry.gate import apply_rules
from ictal.experiments.tasks import task_of
from ictal.experiments.tuning import tune
from ictal.pipeline.cohort import load_cohort
from ictal.pipeline.project import Project
from ictal.scoring.results import Metrics, caption


def metrics_with_seed(project: Project, name: str, seed: int) -> Metrics:
    """Tune and cross-validate an experiment with another seed."""
    experiment = project.experiment(name).model_copy(update={"seed": seed})
    cohort = load_cohort(project, experiment.targets)
    trainer, split = cohort.trainer, cohort.split
    best = experiment.with_values(tune(trainer, experiment, split).values)
    task = task_of(best)
    folds = trainer.cross_validate([(best, fold) for fold in trainer.folds(best, split)])
    out_of_fold = task.join([fold.predictions for fold in folds])
    threshold = task.final_threshold(out_of_fold)
    return task.evaluate(out_of_fold, trainer.records, threshold, f"{len(folds)} folds")


def main(name: str, seeds: int) -> None:
    project = Project.find(".")
    rules = project.params.gate.rules_of(project.experiment(name).task)
    runs = [metrics_with_seed(project, name, seed) for seed in range(seeds)]
    failures = [
        [f.metric for f in apply_rules(rules, new, old) if f.fails]
        for new, old in permutations(runs, 2)
    ]
    by_metric = Counter(metric for failed in failures for metric in failed)
    print(f"{name} on {caption(runs[0])}: {sum(map(bool, failures))} of {len(failures)} fail")
    for metric in rules:
        values = [value for run in runs if (value := run.metrics[metric]) is not None]
        if len(values) == len(runs):
            print(f"  {metric}: {min(values):.3f} to {max(values):.3f}, {by_metric[metric]} fail")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
