"""What the scripts in this folder share: a study's cells, trained on a project's folds.

Each script tests the claims of one paper, for docs/claims.md. Its PROJECT has 3 folds, and has been
run as far as `dvc repro split`. Fits are cached, so a stopped run resumes.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ictal.experiments.settings import Experiment
from ictal.experiments.studies.papers import read_paper
from ictal.experiments.studies.runner import why_not_converged
from ictal.experiments.studies.settings import merged, reduced_params
from ictal.experiments.tasks import task_of
from ictal.models.base import TrainingError
from ictal.pipeline.cohort import load_cohort
from ictal.pipeline.project import Project
from ictal.report.markdown import table
from ictal.scoring import bootstrap
from ictal.scoring.metrics import ranked
from ictal.scoring.reference import Reference
from ictal.scoring.results import format_metric

BEHIND_THE_EAR = {
    "name": "custom",
    "channels": ["BTEleft", "BTEright", "CROSStop"],
    "min_channels": 2,
}
LONG_S = 70
"""Seizures of this length or more stand for those that the papers' post-processing is made for."""


def cohort_of(root, targets=()):
    return load_cohort(Project.find(Path(root)), targets)


def cell(paper, levels, *changes):
    """Return a cell of a paper's reduced study, with some blocks of settings laid over it."""
    study = reduced_params(read_paper(paper))["study"]
    block = study["base"]
    for change in (*(study["axes"][axis][level] for axis, level in levels.items()), *changes):
        block = merged(block, change)
    return Experiment.parse(block, paper)


class Outcome(NamedTuple):
    experiment: Experiment
    folds: list
    """A `ScoredFold` for each fold."""

    @property
    def predictions(self):
        return task_of(self.experiment).join([fold.predictions for fold in self.folds])

    @property
    def pooled(self):
        return task_of(self.experiment).pool(self.predictions)

    @property
    def converged(self):
        reason = why_not_converged(self.experiment, [fold.fit.summary for fold in self.folds])
        return f"no: {reason}" if reason else "yes"


def cross_validate(cohort, experiments, folds=None):
    """Return an `Outcome` for each of the named experiments. All fits share one pool of workers."""
    trainer = cohort.trainer
    jobs = {
        name: [(one, fold) for fold in folds or trainer.folds(one, cohort.split)]
        for name, one in experiments.items()
    }
    for fit in trainer.fit_folds([job for own in jobs.values() for job in own], "Training"):
        if isinstance(fit, TrainingError):
            raise fit
    return {name: Outcome(experiments[name], trainer.cross_validate(jobs[name])) for name in jobs}


def mean_of(pooled, metric, minus=()):
    """Write the mean of a metric over some runs, less that over others, with its 95% interval."""
    sides = [(sign, side) for sign, side in ((1, pooled), (-1, minus)) if side]
    value = sum(sign * np.mean([one.metrics[metric] for one in side]) for sign, side in sides)
    drawn = sum(
        sign * np.mean([bootstrap.resampled(one, metric) for one in side], axis=0)
        for sign, side in sides
    )
    span = bootstrap.interval(drawn, len(pooled[0].counts_behind(metric)))
    return format_metric(float(value), span, "+" if minus else "")


def has_no_short_seizure(record):
    return all(seizure.duration_s >= LONG_S for seizure in record.seizures)


class Scored(NamedTuple):
    reference: Reference
    scores: np.ndarray
    flags: np.ndarray


def scored_on(outcome, kept):
    """Return a detector's out-of-fold output for the recordings that pass a test."""
    found = outcome.predictions
    rows = np.repeat(*zip(*((kept(r), len(r.timeline)) for r in found.records), strict=True))
    reference = Reference([*filter(kept, found.records)])
    return Scored(reference, ranked(found.scores[rows]), found.flags[rows])


def show(title, header, rows):
    print(f"{title}\n\n{table(header, rows)}\n", flush=True)
