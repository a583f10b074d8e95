"""Every model passes the conformance checks, and learns from a corpus."""

from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import NETWORK, ROOT, TREES, trainer_on

from ictal.api.checks import networks
from ictal.experiments.settings import Experiment
from ictal.models.backbones import Backbone
from ictal.models.base import MODELS, InputSpec
from ictal.models.network import Network, Probe
from ictal.models.onnx import NotExportable, to_onnx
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
EXPERIMENTS = {
    "xgboost": TREES,
    "lstm": NETWORK,
    "knn": SPECTRA | {"model": "knn"},
    "sgd": SPECTRA | {"model": {"name": "sgd", "lr": 0.001}},
    "resnet-50": SPECTRA | FEW | {"model": {"name": "resnet-50", "size": 32}},
}
EXPERIMENTS |= {name: NETWORK | FEW | {"model": model} for name, model in OTHERS.items()}
EXPERIMENTS["tdnn-lstm"] |= {"features": {"name": "lfcc", "sfreq": 128}, "train_stride_s": 1}
# A dense layer of under a dozen planes may start with all of them switched off.
WIDTHS = dict.fromkeys(("vgg-19", "resnet-18-1d", "convnext", "hrnet-w30"), 0.125)
for name, width in (WIDTHS | {"densenet-169": 0.375}).items():
    EXPERIMENTS[name] = TREES | {"model": {"name": name, "width": width, "embedding": 16}}
    EXPERIMENTS[name] |= {"window_s": 8, "sampler": {"name": "balanced", "windows": 2400}}
    EXPERIMENTS[name] |= {"optimizer": {"epochs": 2, "lr": 0.004, "batch_size": 80}}
EXPERIMENTS["vgg-19"]["optimizer"] = {
    "epochs": 4,
    "lr": 0.001,
    "batch_size": 40,
}  # It has no shortcuts.
OWN = [name for name in MODELS.builtin if name != "braindecode"]  # It has a file of its own.
LEARNERS = [name for name in OWN if MODELS.find(name).LEARNS]
NAMES = list(dict.fromkeys([*LEARNERS, *EXPERIMENTS]))
NETWORKS = [name for name in NAMES if issubclass(MODELS.find(name.split()[0]), Network)]
LARGE = ("resnet-50", "dense-inception", "hrnet-w30", "densenet-169")


def slow_if_large(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in LARGE)) for name in names]


@pytest.fixture(scope="module")
def trainer(corpus, tmp_path_factory):
    return trainer_on(corpus, tmp_path_factory.mktemp("cache"))


def job_on(trainer, block, holdout_windows=256):
    training = {"name": "supervised", "patience": 2, "holdout_windows": holdout_windows}
    experiment = Experiment(**block, training=training)
    train, validation = map(
        trainer.dataset(experiment).windows, (trainer.records[:12], trainer.records[12:])
    )
    return Job(experiment, train, validation, None, 0, "cpu")


@pytest.mark.parametrize("name", slow_if_large(NAMES))
def test_it_learns_keeps_its_best_round_and_scores_each_window_by_itself(name, trainer):
    job = job_on(trainer, EXPERIMENTS[name])
    fitted, (windows, classes) = job.run(), job.validation_sample()
    found, history = fitted.predictor.predict_proba(windows), fitted.history
    assert found.shape == (len(windows), 2)
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-5)
    auroc = Ranking(classes, found[:, 1]).auroc
    assert auroc > (0.6 if job.settings.model.FROZEN else 0.7)
    if job.settings.model.name != "knn":
        assert history["train_loss"][-1] < history["train_loss"][0] < 3  # Guessing gives 0.7.
        # The history ranks log probabilities, and exp may round two of them to a tie.
        assert auroc == pytest.approx(max(history["holdout_auroc"]), abs=1e-3)

    np.testing.assert_allclose(fitted.predictor.predict_proba(windows[:1]), found[:1], atol=1e-4)
    windows[:, :, 0] = np.nan  # A masked channel.
    assert np.isfinite(fitted.predictor.predict_proba(windows[:9])).all()


def model_of(name):
    return MODELS.create(EXPERIMENTS[name]["model"])


def test_a_feature_that_never_varied_in_training_is_not_magnified_without_bound():
    network, windows = networks.untrained(model_of("lstm"), InputSpec(3, 4, 10))
    network.fit_scaler((windows * (torch.arange(10) > 0)).numpy(), by_feature=True)
    assert network.inputs(windows)[0].abs().max() < 500


@pytest.mark.parametrize("shape", [(1, 2, 1, 2), (2, 3, 7, 2), (12, 19, 100, 4)])
@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_takes_any_shape(name, shape):
    spec = InputSpec(*shape, names=TEN_TWENTY[: shape[1]])
    networks.gives_a_logit_for_each_class(model_of(name), spec)
    networks.takes_masked_signal(model_of(name), spec)


@pytest.mark.parametrize("check", networks.CHECKS)
@pytest.mark.parametrize("name", slow_if_large(NETWORKS))
def test_a_network_conforms(name, check):
    check(model_of(name), InputSpec(4, 5, 50, names=TEN_TWENTY[:5]))


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_is_exported_as_onnx_or_says_why_not(name):
    model, spec = model_of(name), InputSpec(4, 5, 50, names=TEN_TWENTY[:5])
    network, windows = networks.untrained(model, spec)
    if model.FROZEN:
        trunk = model.trunk("cpu")
        network = Probe(trunk, networks.untrained(model, InputSpec(1, 1, trunk.width))[0])
    if name == "tdnn-lstm":
        with pytest.raises(NotExportable, match="slides along a whole recording"):
            to_onnx(network, network, spec, {})
        return
    windows[0, :, 1], windows[1, 2] = np.nan, np.nan
    exported = to_onnx(network, network, spec, {}).model
    (found,) = onnxruntime.InferenceSession(exported).run(None, {"windows": windows.numpy()})
    np.testing.assert_allclose(found, network.predict_proba(windows.numpy()), atol=1e-4)
    assert str(ROOT).encode() not in exported


def test_an_export_that_gives_other_scores_is_refused(monkeypatch):
    spec = InputSpec(4, 5, 50)
    one, other = (networks.untrained(model_of("lstm"), spec, seed)[0] for seed in (0, 1))
    monkeypatch.setattr("ictal.models.onnx._compiled", None)  # It would take seconds.
    with pytest.raises(NotExportable, match="probabilities differ by"):
        to_onnx(one, other, spec, {})


@pytest.mark.parametrize(("count", "labels"), [(2, [0, 1]), (4, [0, 2, 3]), (3, [1, 2])])
@pytest.mark.parametrize("name", slow_if_large(NAMES))
def test_it_can_learn_a_tiny_set_of_noise_by_heart(name, count, labels):
    """A fold's training part may lack some classes."""
    torch.manual_seed(0)
    spec = InputSpec(3, 4, 10, count, TEN_TWENTY[:4])
    windows, classes = torch.randn(16, 3, 4, 10), torch.tensor((labels * 8)[:16])
    if isinstance(model := model_of(name), Network):
        predictor = model.scaled(spec)
        lr = 0.001 if isinstance(model, Backbone) else 0.01
        assert networks.learns(predictor, windows, classes, lr)
    else:
        examples = windows.numpy().repeat(20, axis=0), classes.numpy().repeat(20)
        predictor = model.fit(examples, None, spec, seed=0, patience=None, rounds=None).predictor
    assert predictor.predict_proba(windows.numpy()).argmax(axis=1).tolist() == classes.tolist()


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
@pytest.mark.parametrize("name", slow_if_large(NETWORKS))
def test_mixed_precision_trains_near_to_full_precision(name, precision, trainer):
    def losses(precision):
        options = {"epochs": 2, "precision": precision}
        # Batch normalisation over a few windows magnifies rounding, layer after layer.
        sampler = {"name": "balanced", "windows": 64 if name.startswith("densenet-") else 8}
        experiment = Experiment(**EXPERIMENTS[name] | {"optimizer": options, "sampler": sampler})
        train = trainer.dataset(experiment).windows(trainer.records[:4])
        fitted = Job(experiment, train, None, None, 0, "cpu").run()
        network = fitted.predictor.head if experiment.model.FROZEN else fitted.predictor
        assert {weights.dtype for weights in network.parameters()} == {torch.float32}
        return fitted.history["train_loss"]

    mixed, full = losses(precision), losses("float32")
    assert mixed != full
    assert mixed[0] == pytest.approx(full[0], abs=0.1)
    assert np.isfinite(mixed[1])


@pytest.mark.parametrize("name", slow_if_large(NAMES))
def test_the_seed_decides_the_weights_and_saving_keeps_them(name, trainer, tmp_path):
    brief = {"sampler": {"name": "balanced", "windows": 32}}
    brief |= {"optimizer": {"epochs": 2, "lr": 0.004, "batch_size": 16}}
    job = job_on(
        trainer, EXPERIMENTS[name] | (brief if name in NETWORKS else {}), holdout_windows=16
    )
    windows = job.validation_sample()[0]
    first, again, other = (replace(job, seed=seed).run().predictor for seed in (0, 0, 1))
    expected = first.predict_proba(windows)
    again.save(tmp_path)
    loaded = job.settings.model.load(tmp_path, job.spec)
    rounding = 1e-6 if name == "channel-set" else 0  # It is loaded into NumPy.
    np.testing.assert_allclose(loaded.predict_proba(windows), expected, rtol=0, atol=rounding)
    assert {path.suffix for path in tmp_path.iterdir()} <= {".safetensors", ".ubj"}
    assert not np.array_equal(other.predict_proba(windows), expected)
    if isinstance(first, torch.nn.Module):  # So briefly trained, its scores may hide some weights.
        trainable = job.settings.model.on_device(tmp_path, job.spec, "cpu")
        torch.testing.assert_close(trainable.state_dict(), first.state_dict(), rtol=0, atol=0)
