import numpy as np
import pytest
import torch

from ictal.models.base import MODELS, InputSpec
from ictal.models.dcrnn import correlation_graph, distance_graph
from ictal.signals.montages import DOUBLE_BANANA, TEN_TWENTY, Referential

SCALP = InputSpec(12, 19, 100, names=TEN_TWENTY)
SMALL = InputSpec(3, 19, 5, names=TEN_TWENTY)


def dcrnn(**options):
    return MODELS.create({"name": "dcrnn", **options})


def count(module):
    return sum(weights.numel() for weights in module.parameters())


def clips(spec, batch=4):
    torch.manual_seed(0)
    return torch.randn(batch, spec.frames, spec.channels, spec.features)


@pytest.mark.parametrize(
    ("graph", "two", "three", "pretraining"),
    [("distance", 168_641, 242_561, 417_572), ("correlation", 280_769, 403_841, 690_980)],
)
def test_the_parameters_are_as_many_as_in_tangs_code(graph, two, three, pretraining):
    model = dcrnn(graph=graph)
    assert count(dcrnn(graph=graph, layers=2).build(SCALP)) == two
    assert count(body := model.build(SCALP)) == three
    assert count(model.forecaster(body, SCALP)) == pretraining


def plain_supports(clip, graph):
    if graph == "distance":
        weights = distance_graph(TEN_TWENTY).numpy().astype(float)
        degrees = weights.sum(axis=1)
        laplacian = np.eye(19) - weights / np.sqrt(np.outer(degrees, degrees))
        return [2 * laplacian / np.linalg.eigvalsh(laplacian).max() - np.eye(19)]
    rows, weights = [clip[:, i].ravel() for i in range(19)], np.eye(19)
    for i, row in enumerate(rows):
        alike = [abs(row @ other) / np.linalg.norm(row) / np.linalg.norm(other) for other in rows]
        for j in np.argsort(alike)[-4:-1]:
            weights[i, j] = alike[j]
    out, into = np.diag(1 / weights.sum(axis=1)), np.diag(1 / weights.sum(axis=0))
    return [(out @ weights).T, (into @ weights.T).T]


def plain_logit(body, clip, unscaled, graph):
    """The equations of Tang et al., for one clip."""
    supports = plain_supports(unscaled, graph)
    weights = {name: value.numpy().astype(float) for name, value in body.state_dict().items()}

    def terms(z):
        return np.hstack([z, *(t for s in supports for t in (s @ z, 2 * s @ s @ z - z))])

    for layer in range(2):
        own, gates, candidate, bias = (
            weights[f"encoder.cells.{layer}.{part}"]
            for part in ("from_input", "gates", "candidate", "bias")
        )
        h, states = np.zeros((19, 4)), []
        for x in clip:
            driven = terms(x) @ own + bias
            r, u = np.hsplit(1 / (1 + np.exp(-driven[:, :8] - terms(h) @ gates)), 2)
            h = u * h + (1 - u) * np.tanh(driven[:, 8:] + terms(r * h) @ candidate)
            states.append(h)
        clip = states
    return (np.maximum(h, 0) @ weights["head.2.weight"].T + weights["head.2.bias"]).max()


@pytest.mark.parametrize("graph", ["correlation", "distance"])
def test_both_forms_follow_the_equations_and_give_the_same_gradients(graph):
    windows, found = clips(SMALL), []
    for form in ("dense", "message-passing"):
        torch.manual_seed(1)
        body = dcrnn(graph=graph, form=form, hidden=4, layers=2).build(SMALL)
        for cell in body.encoder.cells:
            torch.nn.init.normal_(cell.bias)
        logits = body(windows, windows + 1)[:, 0]
        expected = [plain_logit(body, clip, clip + 1, graph) for clip in windows.numpy()]
        np.testing.assert_allclose(logits.detach(), expected, atol=1e-4)
        found.append(torch.autograd.grad(logits.sum(), list(body.parameters())))
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-3)


def test_a_dense_cap_passes_messages_and_equals_the_dense_form(monkeypatch):
    cap = InputSpec(2, 300, 5)
    auto, dense = (dcrnn(form=form, hidden=4).build(cap) for form in ("auto", "dense"))
    dense.load_state_dict(auto.state_dict())
    expected = dense(windows := clips(cap), windows)
    monkeypatch.delattr("ictal.models.dcrnn._dense_diffusion")
    torch.testing.assert_close(auto(windows, windows), expected, atol=1e-4, rtol=1e-4)


def test_the_distance_graph_is_tangs():
    graph = distance_graph(TEN_TWENTY)
    assert int((graph.triu(1) > 0).sum()) == 36
    assert graph.diagonal().tolist() == [1] * 19
    c3, cz = TEN_TWENTY.index("C3"), TEN_TWENTY.index("Cz")
    assert graph[c3, cz] == pytest.approx(np.exp(-((0.7654 / 0.5192) ** 2)), abs=2e-4)


def test_pairs_have_a_distance_graph_that_joins_their_chain():
    graph, at = distance_graph(DOUBLE_BANANA), DOUBLE_BANANA.index
    assert graph[at("F7-T7"), at("T7-P7")] > 0 == graph[at("F7-T7"), at("F8-T8")]


@pytest.mark.parametrize("graph", ["correlation", "distance"])
def test_the_graph_is_mirrored_with_the_window(graph):
    windows, order = clips(SMALL), Referential(name="referential").mirror_order()
    encoder, mirror = dcrnn(graph=graph, hidden=4).build(SMALL).encoder, windows[:, :, order]
    expected = encoder(windows, windows)[-1].features[:, order]
    torch.testing.assert_close(encoder(mirror, mirror)[-1].features, expected, atol=1e-4, rtol=0)


def test_a_masked_channel_is_joined_to_no_other():
    windows = clips(InputSpec(2, 3, 5))
    windows[:, :, 1] = torch.nan
    graph = correlation_graph(windows, 3)[0]
    assert graph[1].tolist() == graph[:, 1].tolist() == [0, 1, 0]
    assert graph[0, 2] > 0
