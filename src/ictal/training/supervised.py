"""Plain supervised training, of an estimator or a network."""

from ictal.models.base import Estimator, Fitted
from ictal.training.recipe import Job, Scheme


class Supervised(Scheme):
    """One phase, on labelled windows."""

    def fit(self, job: Job) -> Fitted:
        model = job.recipe.model
        if not isinstance(model, Estimator):
            from ictal.training.loop import new_network, train_network

            with new_network(job) as network:
                return train_network(job, network)
        rng = job.rng(1)
        train = job.augmented(job.recipe.sampler.draw(job.train, rng), rng)
        holdout = job.holdout_sample()
        return model.fit(
            train, holdout, job.spec, seed=job.seed, patience=self.patience, rounds=job.rounds
        )
