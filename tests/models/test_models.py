"""One conformance suite for every model."""

import numpy as np
import pytest
import torch
from helpers import NETWORK, TREES, trainer_on

from ictal.experiments.settings import Experiment
from ictal.models.backbones import Backbone
from ictal.models.base import MODELS, InputSpec
from ictal.models.network import Network
from ictal.scoring.metrics import Ranking
from ictal.signals.montages import TEN_TWENTY
from ictal.training.job import Job

FEW = {"sampler": {"name": "balanced", "windows": 400}, "optimizer": {"epochs": 4, "lr": 0.01}}
OTHERS = {
    "memory-lstm": {"name": "memory-lstm", "hidden": 16, "layers": 1, "slots": 8},
    "dcrnn": {"name": "dcrnn", "hidden": 8, "layers": 2},
    "dcrnn by distance": {"name": "dcrnn", "hidden": 8, "layers": 1, "graph": "distance"},
    "dcrnn by messages": {"name": "dcrnn", "hidden": 4, "layers": 1, "form": "message-passing"},
    "dense-inception": {"name": "dense-inception", "width": 0.045, "hidden": 16},
    "channel-set": {"name": "channel-set", "dropout": 0},
    "resnet-18": {"name": "resnet-18", "width": 8},
    "tdnn-lstm": {"name": "tdnn-lstm", "width": 16, "hidden": 16, "dropout": 0},
}
SPECTRA = {key: NETWORK[key] for key in ("montage", "features")} | {"sampler": FEW["sampler"]}
RECIPES = {
    "xgboost": TREES,
    "lstm": NETWORK,
    "knn": SPECTRA | {"model": "knn"},
    "sgd": SPECTRA | {"model": {"name": "sgd", "lr": 0.001}},
    "resnet-50": SPECTRA | FEW | {"model": {"name": "resnet-50", "size": 32}},
}
RECIPES |= {name: NETWORK | FEW | {"model": model} for name, model in OTHERS.items()}
RECIPES["tdnn-lstm"] |= {"features": {"name": "lfcc", "sfreq": 128}, "train_stride_s": 1}
# A dense layer of under a dozen planes may start with all of them switched off.
WIDTHS = dict.fromkeys(("vgg-19", "resnet-18-1d", "convnext", "hrnet-w30"), 0.125)
for name, width in (WIDTHS | {"densenet-169": 0.375}).items():
    RECIPES[name] = TREES | {"model": {"name": name, "width": width, "embedding": 16}}
    RECIPES[name] |= {"window_s": 8, "sampler": {"name": "balanced", "windows": 2400}}
    RECIPES[name] |= {"optimizer": {"epochs": 2, "lr": 0.004, "batch_size": 80}}
RECIPES["vgg-19"]["optimizer"] = {
    "epochs": 4,
    "lr": 0.001,
    "batch_size": 40,
}  # It has no shortcuts.
LEARNERS = [name for name in MODELS.builtin if MODELS.find(name).LEARNS]
NAMES = list(dict.fromkeys([*LEARNERS, *RECIPES]))
NETWORKS = [name for name in NAMES if issubclass(MODELS.find(name.split()[0]), Network)]


@pytest.fixture(scope="module")
def trainer(corpus, tmp_path_factory):
    return trainer_on(corpus, tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module", params=NAMES)
def job(request, trainer):
    recipe = Experiment(
        **RECIPES[request.param],
        training={"name": "supervised", "patience": 2, "holdout_windows": 256},
    )
    train, holdout = map(trainer.feed(recipe).windows, (trainer.records[:12], trainer.records[12:]))
    return Job(recipe, train, holdout, None, 0, "cpu")


@pytest.fixture(scope="module")
def fitted(job):
    return job.recipe.training.fit(job)


def test_it_learns_and_keeps_its_best_round(job, fitted):
    windows, classes = job.holdout_sample()
    found, history = fitted.predictor.predict_proba(windows), fitted.history
    assert found.shape == (len(windows), 2)
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-5)
    auroc = Ranking(classes, found[:, 1]).auroc
    assert auroc > (0.6 if job.recipe.model.FROZEN else 0.7)
    if job.recipe.model.name != "knn":
        assert history["train_loss"][-1] < history["train_loss"][0] < 3  # Guessing gives 0.7.
        assert auroc == pytest.approx(max(history["holdout_auroc"]), abs=1e-4)


def untrained(name, spec):
    torch.manual_seed(0)
    network = MODELS.create(RECIPES[name]["model"]).scaled(spec)
    return network, torch.randn(6, spec.frames, spec.channels, spec.features)


def test_a_feature_that_never_varied_in_training_is_not_magnified_without_bound():
    network, windows = untrained("lstm", InputSpec(3, 4, 10))
    network.fit_scaler((windows * (torch.arange(10) > 0)).numpy(), by_feature=True)
    assert network.inputs(windows)[0].abs().max() < 500


@pytest.mark.parametrize("shape", [(1, 2, 1, 2), (2, 3, 7, 2), (12, 19, 100, 4)])
@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_takes_any_shape(name, shape):
    network, windows = untrained(name, InputSpec(*shape, names=TEN_TWENTY[: shape[1]]))
    assert network(windows).shape == (6, shape[3])


@pytest.mark.parametrize("name", NETWORKS)
def test_the_gradient_reaches_every_parameter(name):
    network, windows = untrained(name, InputSpec(4, 5, 50, names=TEN_TWENTY[:5]))
    network.eval()  # In training, batch normalisation cancels the bias before it.
    network(windows)[:, 1].sum().backward()
    for key, weights in network.named_parameters():
        assert 0 < weights.grad.abs().max() < float("inf"), key


@pytest.mark.parametrize(("count", "labels"), [(2, [0, 1]), (4, [0, 2, 3]), (3, [1, 2])])
def test_it_can_learn_a_tiny_set_of_noise_by_heart(job, count, labels):
    """A fold's training part may lack some classes."""
    torch.manual_seed(0)
    spec = InputSpec(3, 4, 10, count, TEN_TWENTY[:4])
    windows, classes = torch.randn(16, 3, 4, 10), torch.tensor((labels * 8)[:16])
    if isinstance(model := job.recipe.model, Network):
        predictor = model.scaled(spec)
        steps, lr = (60, 0.002) if isinstance(model, Backbone) else (120, 0.01)
        adam = torch.optim.Adam(predictor.parameters(), lr, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
        for _ in range(steps):
            adam.zero_grad()
            job.recipe.loss(predictor(windows), classes).backward()
            adam.step()
            schedule.step()
        # Batch normalisation's running figures lag, and divide by n - 1 where training divides by
        # n. With 16 windows, that adds up over a deep network.
        torch.optim.swa_utils.update_bn([windows.repeat(32, 1, 1, 1)], predictor)
    else:
        examples = windows.numpy().repeat(20, axis=0), classes.numpy().repeat(20)
        predictor = model.fit(examples, None, spec, seed=0, patience=None, rounds=None).predictor
    assert predictor.predict_proba(windows.numpy()).argmax(axis=1).tolist() == classes.tolist()


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
@pytest.mark.parametrize("name", NETWORKS)
def test_mixed_precision_trains_near_to_full_precision(name, precision, trainer):
    def losses(precision):
        options = {"epochs": 2, "precision": precision}
        # Batch normalisation over a few windows magnifies rounding, layer after layer.
        sampler = {"name": "balanced", "windows": 64 if name.startswith("densenet-") else 8}
        recipe = Experiment(**RECIPES[name] | {"optimizer": options, "sampler": sampler})
        train = trainer.feed(recipe).windows(trainer.records[:4])
        fitted = recipe.training.fit(Job(recipe, train, None, None, 0, "cpu"))
        network = fitted.predictor.head if recipe.model.FROZEN else fitted.predictor
        assert {weights.dtype for weights in network.parameters()} == {torch.float32}
        return fitted.history["train_loss"]

    mixed, full = losses(precision), losses("float32")
    assert mixed != full
    assert mixed[0] == pytest.approx(full[0], abs=0.1)
    assert np.isfinite(mixed[1])


def test_the_seed_decides_the_weights_and_saving_keeps_them(job, fitted, tmp_path):
    windows = job.holdout_sample()[0]
    expected = fitted.predictor.predict_proba(windows)
    job.recipe.training.fit(job).predictor.save(tmp_path)
    np.testing.assert_array_equal(
        job.recipe.model.load(tmp_path, job.spec).predict_proba(windows), expected
    )
    assert {path.suffix for path in tmp_path.iterdir()} <= {".safetensors", ".ubj"}
    other = job.recipe.training.fit(Job(job.recipe, job.train, job.holdout, None, 1, "cpu"))
    assert not np.array_equal(other.predictor.predict_proba(windows), expected)


def test_a_window_scores_alike_alone_and_a_masked_channel_is_borne(job, fitted):
    windows = job.holdout_sample()[0][:9]
    together = fitted.predictor.predict_proba(windows)
    np.testing.assert_allclose(fitted.predictor.predict_proba(windows[:1]), together[:1], atol=1e-5)
    windows[:, :, 0] = np.nan
    assert np.isfinite(fitted.predictor.predict_proba(windows)).all()
