"""A trained network as an ONNX model, which is checked against it in onnxruntime."""

import io
import warnings
from collections.abc import Callable, Mapping
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple, cast

import numpy as np
import onnx
import onnxruntime
import torch
from torch import Tensor, nn

from ictal.core.messages import IctalError
from ictal.models.base import InputSpec, Predictor
from ictal.models.network import Probe
from ictal.models.runtime import FrameScorer, SecondScorer
from ictal.models.scaled import ScaledNetwork

INPUT, OUTPUT = "windows", "probabilities"
TOLERANCE = 1e-4
_OPTIONS = {"input_names": [INPUT], "output_names": [OUTPUT], "opset_version": 18}


class NotExportable(IctalError):
    """The message is a reason, in words that follow the model's name."""


class Exported(NamedTuple):
    model: bytes
    difference: float
    """The largest between its probabilities and the network's, on the windows of the check."""


class _Probabilities(nn.Module):
    def __init__(self, predictor: Predictor) -> None:
        super().__init__()
        probe = predictor if isinstance(predictor, Probe) else None
        self.trunk = cast(nn.Module, probe.trunk) if probe else None
        self.network = cast(ScaledNetwork, probe.head if probe else predictor)

    def forward(self, windows: Tensor) -> Tensor:
        found = windows if self.trunk is None else self.trunk.forward(windows)[:, None, None]
        return self.network(found).exp()


def to_onnx(
    network: Predictor, reference: Predictor, spec: InputSpec, metadata: Mapping[str, str]
) -> Exported:
    """Export a network in torch, and check that it gives the scores of `reference`."""
    if isinstance(network, FrameScorer):
        raise NotExportable(
            "slides along a whole recording with windows of several lengths, so no model of one "
            "window would give its scores"
        )
    module, faults = _Probabilities(network).eval(), []
    example, *others = (_windows(module, spec, count) for count in (2, 5, 1))
    for exporter in (_traced, _compiled):
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                redirect_stdout(io.StringIO()),
                redirect_stderr(io.StringIO()),
                torch.no_grad(),
            ):
                model = _described(exporter(module, torch.from_numpy(example)), metadata)
            difference = _difference(model, reference, others)
        except Exception as error:  # Torch and onnxruntime share no class of errors.
            faults.append(f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}")
            continue
        if difference <= TOLERANCE:
            return Exported(model, difference)
        faults.append(f"the export's probabilities differ by {difference:.2g}")
    raise NotExportable(f"does something that torch cannot write as ONNX ({faults[0][:300]})")


def _windows(module: _Probabilities, spec: InputSpec, count: int) -> np.ndarray:
    """Draw features like those of training. The last window has a masked channel."""
    shape = (count, spec.frames, spec.channels, spec.features)
    found = np.random.default_rng(count).standard_normal(shape, np.float32)
    if module.trunk is None:
        found += np.linspace(-1, 1, count, dtype=np.float32)[:, None, None, None]
        found = found * module.network.deviation.numpy() + module.network.mean.numpy()
    if count > 2 and spec.channels > 1:
        found[-1, :, 0] = np.nan
    return found


def _traced(module: nn.Module, example: Tensor) -> onnx.ModelProto:
    """Torch's older exporter is many times quicker than the new one, but knows fewer layers."""
    file, free = io.BytesIO(), {INPUT: {0: "batch"}, OUTPUT: {0: "batch"}}
    export: Callable[..., object] = torch.onnx.export
    export(module, (example,), file, dynamo=False, dynamic_axes=free, **_OPTIONS)
    return onnx.load_from_string(file.getvalue())


def _compiled(module: nn.Module, example: Tensor) -> onnx.ModelProto:
    export: Callable[..., torch.onnx.ONNXProgram] = cast(Callable, torch.onnx.export)
    return export(module, (example,), dynamic_shapes=[{0: "batch"}], **_OPTIONS).model_proto


def _described(model: onnx.ModelProto, metadata: Mapping[str, str]) -> bytes:
    for part in (model.graph, *model.graph.node):  # The exporter notes paths of this machine.
        part.ClearField("metadata_props")
        part.ClearField("doc_string")
    onnx.helper.set_model_props(model, dict(metadata))
    return model.SerializeToString()


def _difference(model: bytes, reference: Predictor, batches: list[np.ndarray]) -> float:
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
    differences = []
    for windows in batches:
        (found,) = session.run([OUTPUT], {INPUT: windows})
        if isinstance(reference, SecondScorer):
            found, wanted = found[..., 1], reference.predict_seconds(windows)
        else:
            wanted = reference.predict_proba(windows)
        differences.append(np.abs(found - wanted).max() if found.shape == wanted.shape else np.inf)
    return float(np.max(differences))
