"""The networks of braindecode, by name. It is optional, and is imported only to build one."""

import importlib
import inspect
import sys
import warnings
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import torch
from pydantic import Field, JsonValue, field_validator
from torch import Tensor, nn

from ictal.core.messages import IctalError, suggest
from ictal.core.settings import IncompatibleSettings
from ictal.models.base import InputSpec, TrainingError
from ictal.models.network import Network

_FROM_WINDOW = ("n_chans", "n_times", "n_outputs", "sfreq", "input_window_seconds", "chs_info")
_INSTALL = "Install ictal with its extra `braindecode`."


class Braindecode(Network):
    """A network of braindecode, trained from scratch on the features `waveform`.

    It needs the extra `braindecode`.
    """

    architecture: str = "EEGNet"
    """The name of a class in `braindecode.models`."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """Arguments of that class, such as `{drop_prob: 0.5}`. Give a layer by its name in `torch.nn`,
    as in `{activation: ReLU}`. ictal sets the channels, samples, classes and sampling rate."""

    @field_validator("options")
    @classmethod
    def _check_options(cls, options: dict[str, JsonValue]) -> dict[str, JsonValue]:
        if given := [key for key in options if key in _FROM_WINDOW]:
            raise ValueError(f"found {given[0]}, which ictal sets from the windows. Remove it.")
        return options

    def check(self, spec: InputSpec) -> None:
        if spec.features != 1 or spec.frames < 2:
            raise IncompatibleSettings(
                f"the model {self.name!r} takes the signal itself. Use the features waveform."
            )

    def external_digest(self) -> str:
        try:
            return version("braindecode")
        except PackageNotFoundError:
            raise IctalError(f"braindecode is not installed. {_INSTALL}") from None

    def build(self, spec: InputSpec) -> nn.Module:
        if self.architecture not in (known := _architectures()):
            raise IctalError(
                f"model.architecture: braindecode has no {self.architecture!r}. "
                f"{suggest(self.architecture, known)}"
            )
        arguments = self._arguments(known[self.architecture], spec)
        try:
            module = nn.Sequential(_AsSignal(), known[self.architecture](**arguments))
            with torch.no_grad():  # This also gives any lazy layer its weights.
                shape = tuple(module.eval()(torch.zeros(2, spec.frames, spec.channels, 1)).shape)
            if shape != (2, spec.classes):
                raise ValueError(f"for 2 windows it returns shape {shape}, not one row for each")
        except Exception as error:
            raise TrainingError(
                f"braindecode's {self.architecture} does not work on {spec.channels} channels of "
                f"{spec.frames} samples: {type(error).__name__}: {str(error).rstrip('.')}. Change "
                "window_s, features.sfreq or model.options, or choose another architecture."
            ) from None
        return module.train()

    def _arguments(self, architecture: Any, spec: InputSpec) -> dict[str, object]:
        taken = inspect.signature(architecture.__init__).parameters
        window = {"n_chans": spec.channels, "n_times": spec.frames, "n_outputs": spec.classes}
        arguments: dict[str, object] = dict(window)
        if spec.window_s and "sfreq" in taken:
            arguments["sfreq"] = spec.frames / spec.window_s
        for key, value in self.options.items():
            if key not in (free := taken.keys() - {"self", "kwargs", *_FROM_WINDOW}):
                raise IctalError(
                    f"model.options: {self.architecture} has no {key!r}. {suggest(key, free)}"
                )
            arguments[key] = _layer(key, value) if _is_layer(taken[key].default) else value
        return arguments


class _AsSignal(nn.Module):
    def forward(self, windows: Tensor) -> Tensor:
        """Map (batch, samples, channels, 1) to (batch, channels, samples)."""
        return windows[..., 0].transpose(1, 2).contiguous()


def _is_layer(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, nn.Module)


def _layer(key: str, name: object) -> object:
    if not _is_layer(layer := getattr(nn, str(name), None)):
        raise IctalError(f"model.options.{key}: found {name!r}. Name a layer of torch.nn, as ReLU.")
    return layer


@cache
def _architectures() -> dict[str, Any]:
    try:
        _import_torchaudio()
        with warnings.catch_warnings(action="ignore"):  # They are about its own use of MNE.
            return dict(importlib.import_module("braindecode.models.util").models_dict)
    except (ImportError, OSError) as error:
        raise IctalError(f"braindecode cannot be imported: {error}. {_INSTALL}") from None


def _import_torchaudio() -> None:
    """Import torchaudio for braindecode, without its compiled part if that cannot be loaded.

    On Linux its usual build links to CUDA, which a CPU build of torch lacks. It has Python code in
    place of all that braindecode uses, but takes that only where it finds no compiled part.
    """
    try:
        importlib.import_module("torchaudio")
    except OSError:
        if not (loader := sys.modules.get("torchaudio._extension.utils")):
            raise
        vars(loader)["_load_lib"] = lambda name: False
        importlib.import_module("torchaudio")
