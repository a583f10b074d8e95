from itertools import permutations

import pytest
from helpers import NETWORK, TAUGHT, write

from ictal import IctalError
from ictal.experiments.settings import Experiment

OWN = (
    "import ictal\nclass Own(ictal.Network):\n    hidden: int = 1\n    def build(self, spec): ...\n"
)


def searching(values, base=NETWORK, plugins=None):
    space = {key: {"choices": [value]} for key, value in values.items()}
    return Experiment.parse(base | {"search": {"space": space}}, "params", plugins)


@pytest.mark.parametrize(
    "values",
    [
        {"model.hidden": 5, "model.name": "dcrnn", "model.layers": 3},
        {"sampler.min_windows": 10, "sampler.name": "balanced-batches"},
        {"postprocess.smooth.name": "median", "postprocess.smooth.window_s": 3},
        {"features.f_max": 20, "features.name": "log10-spectra"},
    ],
)
def test_a_new_name_keeps_the_options_beside_it_in_any_order(values):
    experiment = searching(values, NETWORK | {"augment": []})
    for order in permutations(values):
        trial = experiment.with_values({key: values[key] for key in order})
        assert experiment.values_in(trial) == values


def test_the_built_model_has_the_searched_option_and_otherwise_its_own_defaults():
    model = Experiment(**NETWORK).with_values({"model.hidden": 5, "model.name": "dcrnn"}).model
    assert (model.name, model.hidden) == ("dcrnn", 5)
    assert model.layers == type(model).model_fields["layers"].default != NETWORK["model"]["layers"]


def test_an_option_that_the_chosen_component_lacks_is_not_recorded():
    values = {
        "training.name": "supervised",
        "training.lr": 0.5,
        "training.montage.min_channels": 1,
        "training.holdout_windows": 64,
    }
    experiment = searching(values, TAUGHT)
    found = experiment.values_in(experiment.with_values(values))
    assert found == {"training.name": "supervised", "training.holdout_windows": 64}


def test_a_key_that_the_experiment_lacks_is_refused():
    with pytest.raises(IctalError, match=r"search\.space\.model\.hiden.*Did you mean 'hidden'"):
        searching({"model.hiden": 4})


def test_two_projects_keep_their_own_plugins(tmp_path):
    values, found = {"model.name": "own", "model.hidden": 3}, {}
    for name in ("first", "second"):
        write(tmp_path / name / "own.py", f"{OWN}    home: str = {name!r}\n")
        found[name] = searching(values, plugins=tmp_path / name)
    for name, experiment in found.items():
        model = experiment.with_values(values).model
        assert (model.home, model.hidden) == (name, 3)
    with pytest.raises(IctalError, match="unknown model 'own'"):
        searching(values)
