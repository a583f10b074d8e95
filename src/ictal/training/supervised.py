"""Plain supervised training, of an estimator or a network."""

from dataclasses import replace

from ictal.models.base import Estimator, Fitted
from ictal.training.job import Job
from ictal.training.recipe import Scheme


class Supervised(Scheme):
    """One phase, on labelled windows."""

    def fit(self, job: Job) -> Fitted:
        model = job.recipe.model
        if not isinstance(model, Estimator):
            return _fit_network(job)
        rng = job.rng(1)
        picks = job.draw(rng)[: job.most_in_memory]
        train, holdout = job.augmented(picks, rng), job.holdout_sample()
        fitted = model.fit(
            train, holdout, job.spec, seed=job.seed, patience=self.patience, rounds=job.rounds
        )
        return replace(fitted, drawn=len(picks))


def _fit_network(job: Job) -> Fitted:
    from ictal.models.frozen import Frozen
    from ictal.training.frozen import train_last_layer
    from ictal.training.loop import new_network, train_network

    if isinstance(job.recipe.model, Frozen):
        return train_last_layer(job, job.recipe.model)
    with new_network(job) as network:
        return train_network(job, network)
