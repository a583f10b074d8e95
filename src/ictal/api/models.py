"""Finding a trained model by its name or its folder, and loading it."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ictal.core import plugins
from ictal.core.messages import IctalError, suggest
from ictal.detector.archive import SUFFIX, bundle_at
from ictal.detector.bundle import MANIFEST, PRETRAINED, PRETRAINED_BUNDLE, load_bundle
from ictal.detector.classifier import Classifier
from ictal.detector.detector import Detector
from ictal.scoring.tasks import SEIZURE_TYPE, TASKS

if TYPE_CHECKING:
    from ictal.experiments.runs import Run
    from ictal.pipeline.project import Project

CHAMPION = "detection@champion"
TYPES_CHAMPION = f"{SEIZURE_TYPE.name}@champion"


class NamedBundle(NamedTuple):
    """A bundle that was found."""

    name: str
    """What messages call it."""
    folder: Path
    plugins: Path | None
    """The trusted folder that may hold the code of its model and features."""

    def detector(self, device: str | None = None) -> Detector:
        return Detector(*load_bundle(self.folder, self.plugins, device))

    def classifier(self, device: str | None = None) -> Classifier:
        return Classifier(*load_bundle(self.folder, self.plugins, device))


def load_detector(
    model: str | PathLike[str] | None = None,
    *,
    project: str | PathLike[str] = ".",
    device: str | None = None,
) -> Detector:
    """Load a trained detector.

    Parameters
    ----------
    model : str or path-like, optional
        A bundle's folder or `.ictal` file, a registered model such as "detection@champion" or
        "detection@v3", or the name of an experiment, which stands for its latest bundle.
        "pretrained" is the detector that comes with ictal, unless the project has an experiment of
        that name. The default is the project's champion, or "pretrained" outside a project.
    project : str or path-like, default "."
        The project in which models are looked up by name, and whose `plugins` folder may define a
        model or its features. A bundle with only built-in ones needs no project.
    device : str, optional
        The torch device on which to run a network: "cpu", "cuda", "cuda:1", "mps" or "auto". The
        default is the CPU. Features are always computed there.

    Returns
    -------
    Detector

    Raises
    ------
    IctalError
        If there is no such model, its bundle is damaged, or it is not a detector.
    """
    return find_bundle(model, project).detector(device)


def load_classifier(
    model: str | PathLike[str] = TYPES_CHAMPION,
    *,
    project: str | PathLike[str] = ".",
    device: str | None = None,
) -> Classifier:
    """Load a trained seizure-type classifier.

    Parameters
    ----------
    model : str or path-like, default "seizure-type@champion"
        A bundle's folder or `.ictal` file, a registered model such as "seizure-type@champion" or
        "seizure-type@v3", or the name of an experiment, which stands for its latest bundle.
    project : str or path-like, default "."
        The project in which models are looked up by name, and whose `plugins` folder may define a
        model or its features. A bundle with only built-in ones needs no project.
    device : str, optional
        The torch device on which to run a network: "cpu", "cuda", "cuda:1", "mps" or "auto". The
        default is the CPU. Features are always computed there.

    Returns
    -------
    Classifier

    Raises
    ------
    IctalError
        If there is no such model, its bundle is damaged, or it is not a seizure-type classifier.
    """
    return find_bundle(model, project).classifier(device)


def find_bundle(model: str | PathLike[str] | None, project: str | PathLike[str]) -> NamedBundle:
    """Find a model's bundle. None stands for the champion, or outside a project for `pretrained`.

    A bundle that is named by its path never brings code with it.
    """
    if model is not None:
        path = Path(model).expanduser()
        if folder := bundle_at(path):
            return NamedBundle(str(model), folder, Path(project).expanduser() / plugins.FOLDER)
        if path.is_file() and path.suffix:
            raise IctalError(f"{path} is not a bundle. Give a bundle's folder, or a {SUFFIX} file.")
        if path.suffix.lower() == SUFFIX:
            raise IctalError(f"{path} does not exist. `ictal export` writes such a file.")
        if not isinstance(model, str) or len(path.parts) != 1:
            raise IctalError(f"{path} is not a bundle: there is no {MANIFEST} in it.")
    from ictal.pipeline.project import Project

    home, shipped = Project.around(project), NamedBundle(PRETRAINED, PRETRAINED_BUNDLE, None)
    if model == PRETRAINED and not (home and model in {*home.params.candidates, *home.cells()}):
        return shipped
    if not home and Path(project) == Path():  # Any other folder was meant to be a project.
        if model is None:
            return shipped
        raise IctalError(
            f"There is no model {model!r} here, since {Path.cwd()} is not in an ictal project. "
            f"Change to the project, or name a bundle's folder or the model {PRETRAINED!r}."
        )
    run = _run_of(model or CHAMPION, home or Project.find(project))
    return NamedBundle(model or CHAMPION, run.bundle, run.plugins)


def _run_of(model: str, home: "Project") -> "Run":
    task, at, alias = model.partition("@")
    if at:
        registry = home.registry(task)
        if others := registry.other_tasks:
            alike = [one for one in others if TASKS[one].cli_option == TASKS[task].cli_option]
            advice = f"Add an experiment with `task: {task}`, and run `dvc repro`."
            advice = f"Try --model {alike[0]}@{alias}." if alike else advice
            raise IctalError(f"The task {task} has no model here. {advice}")
        if model == CHAMPION and not registry.history.versions:
            raise IctalError(
                "There is no champion, since nothing is registered yet. Run `dvc repro`, or "
                f"`ictal registry promote` after `dvc exp run`. Or give --model {PRETRAINED}."
            )
    run = registry.require(registry.history.find(alias)) if at else home.run_or_cell(model)
    if run.bundle.is_dir():
        return run
    if model in home.cells():
        assert home.params.study
        raise IctalError(
            f"The cell {model} has no bundle. The best cell's is called {home.params.study.name}. "
            "For one in every cell, run `dvc repro` with study.bundles set to all."
        )
    if model in home.params.candidates:
        raise IctalError(f"The experiment {model} has not been trained. Run `dvc repro`.")
    known = [*home.params.candidates, CHAMPION, PRETRAINED]
    raise IctalError(f"There is no model {model!r}. {suggest(model, known)}")
