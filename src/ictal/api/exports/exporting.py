"""The function `export`, and the copy of a bundle with its card that each format starts from."""

import tempfile
from os import PathLike
from pathlib import Path

from ictal.api.exports.onnx import write_onnx
from ictal.api.exports.szcore import write_entry
from ictal.api.models import NamedBundle, find_bundle
from ictal.core.files import as_paths, read_text, write_text
from ictal.core.messages import IctalError, say, suggest
from ictal.core.settings import plugins_in
from ictal.detector.archive import SUFFIX, pack
from ictal.detector.bundle import CARD, copy_bundle
from ictal.experiments.saved import SavedBundle
from ictal.models.channel_set import ChannelSet
from ictal.pipeline.project import Project
from ictal.report.markdown import document, text
from ictal.report.summary import model_card

_SUFFIXES = {"bundle": SUFFIX, "onnx": ".onnx", "szcore": ""}


def export(
    out: str | PathLike[str],
    *,
    model: str | PathLike[str] | None = None,
    format: str | None = None,
    project: str | PathLike[str] = ".",
) -> Path:
    """Write a trained model in a form that can be taken elsewhere.

    Parameters
    ----------
    out : str or path-like
        The file, or for "szcore" the folder. It must not exist yet, but for an empty folder.
    model : str or path-like, optional
        A detector or a classifier, named as for `load_detector`. The default is the project's
        champion, or "pretrained" outside a project.
    format : {"bundle", "onnx", "szcore"}, optional
        "bundle" is one `.ictal` file, which is taken wherever a bundle's folder is. "onnx" is the
        network for onnxruntime, and needs the extra `onnx`. "szcore" is a folder to submit to the
        SzCORE benchmark. The default is "bundle", unless `out` ends in `.onnx`.
    project : str or path-like, default "."
        The project in which models are looked up by name.

    Returns
    -------
    pathlib.Path
        What was written. A file's name gets the format's suffix if it lacks it.

    Raises
    ------
    IctalError
        If the model cannot be loaded or cannot be written in this format, or `out` exists.

    Examples
    --------
    >>> ictal.export("ward.ictal", model="detection@champion")  # doctest: +SKIP
    """
    (path,) = as_paths(out)
    format = format or ("onnx" if path.suffix.lower() == ".onnx" else "bundle")
    if format not in _SUFFIXES:
        raise IctalError(f"There is no format {format!r}. {suggest(format, _SUFFIXES)}")
    if (suffix := _SUFFIXES[format]) and path.suffix.lower() != suffix:
        if path.is_dir() or path.suffix.lower() in filter(None, _SUFFIXES.values()):
            raise IctalError(f"--out is {path}. Give a file's name that ends in {suffix}.")
        path = path.with_name(path.name + suffix)
    if path.exists() and (suffix or not path.is_dir() or any(path.iterdir())):
        raise IctalError(f"{path} exists already. Give --out a new name, or delete it.")
    found = find_bundle(model, project)
    bundle = SavedBundle.at(found.folder, found.plugins)
    if format == "onnx":
        write_onnx(found.name, bundle, path)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            copy_bundle(found.folder, copy := Path(scratch))
            write_text(copy / CARD, _card(found, bundle, project))
            if format == "bundle":
                pack(copy, path)
            else:
                write_entry(found.name, bundle._replace(folder=copy), path)
    if format == "bundle" and (files := [one.file for one in plugins_in(bundle.manifest)]):
        say(f"warning: it holds no code, so it needs the plugins {', '.join(files)} beside it.")
    if format == "bundle" and not isinstance(bundle.manifest.model, ChannelSet):
        say("The small install runs only channel-set models, so this one needs the full ictal.")
    if bundle.manifest.model.HOLDS_PATIENT_DATA:
        say("warning: this model holds the features of its training patients. Mind who gets it.")
    say(f"Exported {found.name}, trained on {bundle.manifest.trained_on}.")
    return path


def _card(found: NamedBundle, bundle: SavedBundle, project: str | PathLike[str]) -> str:
    """Return the bundle's own card, or else the one that its project has or would write."""
    if (own := found.folder / CARD).is_file():
        return read_text(own)
    manifest = bundle.manifest
    if home := Project.around(project):
        registry = home.registry(manifest.task)
        for version in registry.history.versions:
            if version.bundle == bundle.digest and registry.card(version).is_file():
                return read_text(registry.card(version))
        for run in (*map(home.run, home.params.candidates), *home.cells().values()):
            if run.bundle.resolve() == found.folder.resolve() and run.is_complete:
                return model_card(run.results.experiment, run.results, run.experiment)
    about = (
        f"The model {manifest.model.name} on the features {manifest.features.name}, for the task "
        f"{manifest.task}. Trained on {manifest.trained_on}."
    )
    unknown = "No metrics came with this bundle. Measure it with `ictal evaluate`."
    return document(f"# Bundle {bundle.digest}", text(about), unknown)
