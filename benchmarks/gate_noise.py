"""How often the gate fails when only an experiment's seed has changed.

In a project that has been reproduced:  python gate_noise.py EXPERIMENT SEEDS

Each seed is tuned and cross-validated afresh, and then every ordered pair goes through the gate.
"""

import sys
from collections import Counter
from itertools import permutations
from typing import Any

from ictal.experiments.crossval import Scored, cross_validate
from ictal.experiments.rules import apply_rules
from ictal.experiments.tuning import tune
from ictal.pipeline.cohort import Cohort
from ictal.pipeline.project import Project
from ictal.scoring.evaluation import evaluate
from ictal.scoring.reference import Reference


def figures(project: Project, name: str, seed: int) -> dict[str, Any]:
    experiment = project.experiment(name).model_copy(update={"seed": seed})
    cohort = Cohort.of(project, experiment.targets)
    best = experiment.with_values(tune(cohort.bench, experiment, cohort.split.folds)["values"])
    scored = Scored.join(
        cross_validate(cohort.bench, [(best, fold) for fold in cohort.split.folds])
    )
    return evaluate(Reference(scored.records), scored.scores, scored.flags, best.chain, 19)


def main(name: str, seeds: int) -> None:
    project = Project.find(".")
    rules, runs = project.params.gate.rules, [figures(project, name, seed) for seed in range(seeds)]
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
