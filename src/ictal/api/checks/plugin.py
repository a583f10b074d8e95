"""Running the checks on a user's plugin."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from os import PathLike
from pathlib import Path

import torch

from ictal.api.checks import augmentations, losses, networks
from ictal.api.checks import features as feature_sets
from ictal.core.messages import IctalError
from ictal.core.plugins import FOLDER, Plugin, describe_crash, plugin_files
from ictal.core.settings import Component, Registry
from ictal.features.base import FEATURES, FeatureSet
from ictal.features.preprocessing import Preprocessing
from ictal.models.base import MODELS, InputSpec
from ictal.models.network import Network
from ictal.training.augment import AUGMENTATIONS, Augmentation
from ictal.training.losses import LOSSES, Loss

_KINDS: tuple[Registry, ...] = (MODELS, FEATURES, LOSSES, AUGMENTATIONS)


def check_plugin(
    file: str | PathLike[str],
    options: Mapping[str, object] | None = None,
    *,
    montage: str | Mapping[str, object] = "double-banana",
    features: str | Mapping[str, object] = "log-spectra",
    window_s: float = 8,
) -> list[str]:
    """Test your own model, features, loss or augmentation, as ictal's own are tested.

    It runs the file on made-up input, so it needs no project and no data.

    Parameters
    ----------
    file : str or path-like
        The plugin, such as "plugins/tiny.py".
    options : mapping, optional
        Its options, as in `params.yaml`.
    montage, features : str or mapping, default "double-banana" and "log-spectra"
        Those that a model or an augmentation is tried with, as in `params.yaml`. The features may
        be a plugin in the same folder.
    window_s : float, default 8
        The length of the windows that it is tried with, in seconds.

    Returns
    -------
    list of str
        The checks that it passed, which are all that apply to it.

    Raises
    ------
    IctalError
        If it cannot be loaded, or fails any check. The message has a line for each fault.
    """
    file = Path(file).expanduser()
    if plugin_files(file.parent).get(file.stem) != file:
        raise IctalError(
            f"{file} is not a plugin. Name a .py file that exists and does not begin with _, such "
            f"as {FOLDER}/tiny.py."
        )
    block = {"montage": montage, "features": features, "window_s": window_s}
    preprocessing = partial(Preprocessing.parse, block, file, file.parent)
    try:
        checks = [
            each for one in _defined_in(file, options) for each in _checks(one, preprocessing)
        ]
    except ValueError as error:
        raise IctalError(f"{file} cannot be checked: {error}") from None
    names = [check.func.__name__.replace("_", " ") for check in checks]
    with torch.random.fork_rng(devices=[]):
        # One crash fails many checks, and is told once, under the first.
        faults: dict[str, str] = {}
        for name, check in zip(names, checks, strict=True):
            if fault := _fault(check):
                faults.setdefault(fault, f"{file} fails `{name}`: {fault}")
    if faults:
        raise IctalError("\n".join(faults.values()))
    return names


def _defined_in(file: Path, options: Mapping[str, object] | None) -> list[Component]:
    plugins = [Plugin.read(file, str(kind.plugin_base)) for kind in _KINDS]
    if not (classes := [plugin.load() for plugin in plugins if plugin.subclasses()]):
        raise IctalError(
            f"{file} defines no component. Subclass ictal.Network, SequenceNetwork, FeatureSet, "
            "Loss or Augmentation in it."
        )
    return [one.parse({**(options or {}), "name": file.stem}, file) for one in classes]


def _checks(one: Component, preprocessing: Callable[[], Preprocessing]) -> Iterator[partial[None]]:
    if isinstance(one, FeatureSet):
        yield from (partial(check, one) for check in feature_sets.CHECKS)
    elif isinstance(one, Loss):
        yield from (partial(check, one) for check in losses.CHECKS)
    elif isinstance(one, Augmentation):
        yield from (partial(check, one, preprocessing()) for check in augmentations.CHECKS)
    elif isinstance(one, Network):
        spec = InputSpec.of(preprocessing())
        one.check(spec)
        yield from (partial(check, one, spec) for check in networks.CHECKS)


def _fault(check: Callable[[], None]) -> str | None:
    try:
        check()
    except IctalError as error:
        return str(error)
    except Exception as error:
        return describe_crash(error, "It")
    return None
