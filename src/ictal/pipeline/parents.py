"""Finding the bundles that a project's experiments start from."""

from pathlib import Path

from ictal.core.files import to_json
from ictal.core.messages import IctalError
from ictal.detector.archive import bundle_at
from ictal.detector.bundle import PRETRAINED, PRETRAINED_BUNDLE, bundle_digest
from ictal.experiments.parents import starting_from
from ictal.experiments.saved import SavedBundle
from ictal.experiments.settings import Experiment
from ictal.pipeline.project import Project


def _folder(project: Project, name: str) -> Path:
    """Find an experiment's parent. The copy that `dvc exp` makes has the original's."""
    parent, home = project.experiment(name).parent, project.original
    assert parent
    if (model := parent.model) == PRETRAINED:
        return PRETRAINED_BUNDLE
    key, path = f"params.yaml: experiments.{name}.parent", home.root / Path(model).expanduser()
    if path.resolve().is_relative_to(home.build.resolve()):
        raise IctalError(
            f"{key} is in {home.build.name}/, which `dvc repro` rewrites. Name the registered "
            "version, as in detection@v1, or copy the bundle elsewhere."
        )
    if folder := bundle_at(path):
        return folder
    task, at, alias = model.partition("@")
    if not at:
        raise IctalError(
            f"{key} is {model!r}, but {path} is not a bundle. Give {PRETRAINED}, a registered "
            "version such as detection@v1, or a bundle's folder or .ictal file."
        )
    try:
        registry = home.registry(task)
        return registry.require(registry.history.find(alias)).bundle
    except IctalError as error:
        raise IctalError(f"{key}: {error}") from None


def with_parent(project: Project, name: str) -> Experiment:
    """Return an experiment that is ready to train: any parent is found, checked and cached."""
    if not (experiment := project.experiment(name)).parent:
        return experiment
    bundle = SavedBundle.at(_folder(project, name), project.plugins)
    return starting_from(experiment, bundle, project.cache, f"params.yaml: experiments.{name}")


def parent_digests(project: Project) -> str:
    """List each parent's digest as JSON, which is how DVC learns that one has changed."""
    named = (name for name, one in project.params.experiments.items() if one.parent)
    return to_json({name: bundle_digest(_folder(project, name)) for name in sorted(named)})
