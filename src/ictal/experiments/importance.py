"""Which settings of a search mattered."""

from collections.abc import Mapping
from typing import Any

_FEWEST_TRIALS = 3


def importances(tuning: Mapping[str, Any]) -> dict[str, float]:
    """Each setting's share by fANOVA over the finished trials, largest first, if they can tell.

    A number enters by its rank among those tried, so its scale has no say.
    """
    trials = [trial for trial in tuning["trials"] if trial["state"] == "complete"]
    if len(trials) < _FEWEST_TRIALS or len({trial["objective"] for trial in trials}) < 2:
        return {}
    import optuna
    from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space: dict[str, BaseDistribution] = {}
    levels: dict[str, list[Any]] = {}
    for key in tuning["values"]:
        tried = list(dict.fromkeys(trial["values"][key] for trial in trials))
        ordered = all(isinstance(value, int | float) for value in tried)
        levels[key] = sorted(tried) if ordered else tried
        ranks = range(len(tried))
        space[key] = IntDistribution(0, ranks[-1]) if ordered else CategoricalDistribution(ranks)
    study = optuna.create_study()
    study.add_trials(
        optuna.trial.create_trial(
            params={key: levels[key].index(trial["values"][key]) for key in space},
            distributions=space,
            value=trial["objective"],
        )
        for trial in trials
    )
    evaluator = optuna.importance.FanovaImportanceEvaluator(seed=0)
    return optuna.importance.get_param_importances(study, evaluator=evaluator)
