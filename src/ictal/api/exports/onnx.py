"""Writing a bundle's network as ONNX, with metadata on what comes before and after it."""

import inspect
import json
from pathlib import Path

from ictal.core.files import atomic
from ictal.core.messages import IctalError, require_package, say
from ictal.core.settings import Component
from ictal.detector.bundle import Manifest
from ictal.experiments.saved import SavedBundle
from ictal.models.network import Network

FORMAT = 1


def write_onnx(name: str, bundle: SavedBundle, file: Path) -> None:
    manifest, instead = bundle.manifest, "Use --format bundle, which any model has."
    model = f"{name} cannot be exported as ONNX: the model {manifest.model.name}"
    if not isinstance(manifest.model, Network):
        raise IctalError(f"{model} is not a torch network. {instead}")
    for package in ("torch", "onnx", "onnxruntime", "onnxscript"):
        require_package(package, "An export as ONNX")
    from ictal.models.onnx import NotExportable, to_onnx

    metadata = {"ictal.format": str(FORMAT), "ictal.bundle": bundle.digest}
    metadata |= {"ictal.trained_on": manifest.trained_on}
    metadata |= {"ictal.input": _input(manifest), "ictal.output": _output(manifest)}
    try:
        found = to_onnx(bundle.trainable(), bundle.predictor, manifest.spec, metadata)
    except NotExportable as reason:
        raise IctalError(f"{model} {reason}. {instead}") from None
    with atomic(file) as draft:
        draft.write_bytes(found.model)
    say(f"On random windows, onnxruntime and the bundle differ by at most {found.difference:.1g}.")


def _explained(component: Component) -> dict[str, object]:
    """Return all of its options, also those at their defaults, and what it does."""
    options = json.loads(json.dumps(dict(component), default=str))
    return options | {"description": " ".join((inspect.getdoc(component) or "").split())}


def _input(manifest: Manifest) -> str:
    spec = manifest.spec
    return json.dumps(
        {
            "description": (
                "Features, not signal. The montage is derived in microvolts and resampled to "
                "features.sfreq. Frame i covers features.frame_s seconds, centred on (i + 0.5) * "
                "features.hop_s. A window is made of window_frames consecutive frames. Give the "
                "features unscaled, since the scaler is in the model, and NaN for a channel that "
                "is absent, flat or not EEG. For a detector, ictal.Detector.windows computes them."
            ),
            "dtype": "float32",
            "axes": ["batch", "frames", "channels", "features"],
            "shape": [None, spec.frames, spec.channels, spec.features],
            "channels": spec.names,
            "montage": _explained(manifest.montage),
            "features": _explained(manifest.features),
            "window_frames": manifest.window_frames,
            "window_s": manifest.window_length_s,
            "stride_s": manifest.stride_s,
        }
    )


def _output(manifest: Manifest) -> str:
    if manifest.postprocess is None:
        classes = sorted(manifest.classes or ())
        use = (
            "Each class's probability for a window. A seizure gets the class with the highest mean "
            "over its windows, of which each overlaps the next by the fraction overlap."
        )
        after: dict[str, object] = {"overlap": manifest.overlap}
    else:
        classes, own = ["background", "seizure"], " at that second" * manifest.model.BY_SECOND
        use = (
            "A window is centred on each stride_s seconds, and shifted where it would leave the "
            f"recording or cross a gap. Each of those seconds gets its seizure probability{own}. "
            "A second is unscored if the frame at its middle is NaN in every channel. The steps "
            "of postprocess then run over the seconds, in order and never across a gap. Each run "
            "of flagged seconds is an event."
        )
        after = {"postprocess": list(map(_explained, manifest.postprocess))}
    axes = ["batch", *["seconds"] * manifest.model.BY_SECOND, "classes"]
    return json.dumps({"description": use, "axes": axes, "classes": classes, **after})
