"""Experiments that start from a bundle: whether it fits, whom it has seen, and the baselines."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

from ictal.core.cache import Cache
from ictal.core.messages import IctalError, counted, some, suggest
from ictal.dataset.classes import class_names
from ictal.dataset.records import Record
from ictal.detector.bundle import Manifest, copy_bundle, save_bundle
from ictal.detector.lineage import LineageStep, Method, TrainingData
from ictal.experiments.saved import SavedBundle
from ictal.experiments.settings import FROM_PARENT, Experiment
from ictal.models.base import Estimator
from ictal.scoring.postprocess import Threshold
from ictal.scoring.results import Metrics
from ictal.training.settings import Parent

if TYPE_CHECKING:
    from ictal.models.network import Probe
    from ictal.models.scaled import ScaledNetwork

_PARENTS = "parents"


def starting_from(
    experiment: Experiment, bundle: SavedBundle, cache: Cache, key: str
) -> Experiment:
    """Check that a bundle suits the experiment `key`, and return that with the parent's digest.

    The bundle is put into the cache, where every worker finds it by its digest.
    """
    assert experiment.parent
    parent, theirs = experiment.parent, bundle.experiment
    if parent.digest not in (None, bundle.digest):
        raise IctalError(
            f"{key}.parent.digest is {parent.digest}, but {parent.model} has {bundle.digest}. "
            "Restore that bundle, or remove the key."
        )
    if not parent.is_frozen and isinstance(theirs.model, Estimator):
        raise IctalError(
            f"{key}: only a network can be fine-tuned, and the parent {parent.model} is the model "
            f"{theirs.model.name}. Choose another parent, or remove `parent`."
        )
    ours, wanted = experiment.dump(), theirs.dump()
    if other := [name for name in FROM_PARENT if ours[name] != wanted[name]]:
        lines = "".join(f"\n  {name}: {json.dumps(theirs.stored()[name])}" for name in other)
        raise IctalError(
            f"{key} differs from its parent {parent.model} in {some(other)}, so the weights would "
            f"not fit. Remove `parent`, or write:{lines}"
        )
    if (outputs := _outputs(experiment)) != _outputs(theirs):
        raise IctalError(
            f"{key} tells apart {some(outputs)}, but its parent {parent.model} was made for "
            f"{some(_outputs(theirs))}. Choose another parent."
        )
    if parent.freeze and not parent.is_frozen:
        _check_freeze(parent, bundle, key)
    cache.get(_PARENTS, bundle.digest, lambda new: copy_bundle(bundle.folder, new))
    pinned = parent.model_copy(update={"digest": bundle.digest})
    return experiment.model_copy(update={"parent": pinned})


def _outputs(experiment: Experiment) -> list[str]:
    return list(class_names(experiment.classes or {})) or ["background", "seizure"]


def _check_freeze(parent: Parent, bundle: SavedBundle, key: str) -> None:
    loaded = bundle.trainable()
    loaded = cast("Probe", loaded).head if bundle.manifest.model.FROZEN else loaded
    parts = cast("ScaledNetwork", loaded).parts
    tops = [part for part in parts if "." not in part]
    for name in (name for name in parent.freeze if name not in parts):
        known = [part for part in parts if part.rpartition(".")[0] == name.rpartition(".")[0]]
        advice = suggest(name, [*(known or tops), "all"])
        raise IctalError(f"{key}.parent.freeze: the network has no part {name!r}. {advice}")
    weights = [part for part in parts if not any(one.startswith(f"{part}.") for one in parts)]
    if all(any(f"{one}.".startswith(f"{name}.") for name in parent.freeze) for one in weights):
        raise IctalError(f"{key}.parent.freeze leaves nothing to train. Drop a part, or write all.")


def cached_parent(cache: Cache, experiment: Experiment) -> Path | None:
    """Return the folder of the parent of an experiment that `starting_from` has returned."""
    if not experiment.parent:
        return None
    assert experiment.parent.digest
    return cache.path(_PARENTS, experiment.parent.digest)


def as_it_is(bundle: SavedBundle, name: str) -> Experiment:
    """Return the experiment that scores a bundle at its own threshold, and trains nothing."""
    parent = Parent(model=name, freeze=("all",), digest=bundle.digest)
    return bundle.experiment.model_copy(update={"parent": parent})


def baselines_of(experiment: Experiment, bundle: SavedBundle) -> dict[str, Experiment]:
    """Return what a fine-tuned model is compared with, by the keys of `PARENT_BASELINES`."""
    if not (experiment.parent and experiment.learns):
        return {}
    plain = experiment.model_copy(update={"repeats": 1})
    own, frozen = bundle.experiment, experiment.parent.model_copy(update={"freeze": ("all",)})
    untrained = plain.model_copy(update={"parent": frozen, "training": own.training})
    its_own = {"postprocess": own.postprocess, "stride_s": own.stride_s}
    found = {"parent": untrained.model_copy(update=its_own)}
    if steps := experiment.postprocess:
        by_rule = tuple(
            step.model_copy(update={"value": None}) if isinstance(step, Threshold) else step
            for step in steps
        )
        found["calibrated"] = untrained.model_copy(update={"postprocess": by_rule})
    return found | {"scratch": plain.model_copy(update={"parent": None})}


def save_descendant(
    folder: Path,
    parent: SavedBundle,
    manifest: Manifest,
    weights: Path,
    experiment: Experiment,
    records: Sequence[Record],
) -> None:
    """Write an experiment's bundle, with its lineage. If nothing was changed, it is the parent."""
    before = parent.manifest
    if not experiment.learns and manifest.postprocess == before.postprocess:
        copy_bundle(parent.folder, folder)
        return
    method: Method = "fine-tuned" if experiment.learns else "calibrated"
    step = LineageStep.of(method, parent.digest, records)
    own = TrainingData.of(
        records if experiment.learns else (), experiment.targets, experiment.classes
    )
    manifest = manifest.model_copy(update={"trained_on": step.after(before.trained_on)})
    save_bundle(folder, manifest, weights, parent.data.then(step, own))


def marked_if_seen(
    found: Metrics, experiment: Experiment, bundle: SavedBundle | None, records: Sequence[Record]
) -> Metrics:
    """Mark metrics as leaky if the experiment's parent was trained on these patients."""
    if not (bundle and (parent := experiment.parent)):
        return found
    seen, remarks = bundle.data.overlap(records, bundle.manifest.trained_on), []
    if parent.different_patients:
        seen = seen._replace(patients=[], namesakes=[], corpora=[])
    who = f"the parent {parent.model} was trained on"
    unless = "If they are other people, set parent.different_patients to true."
    if seen.recordings:
        people = counted(len({record.patient for record in seen.recordings}), "patient")
        remarks.append(f"Leaky: {who} {len(seen.recordings)} of these recordings, of {people}.")
    elif seen.patients:
        remarks.append(f"Leaky: {who} patients with the ids of {some(seen.patients, 4)}. {unless}")
    elif seen.corpora:
        remarks.append(f"Leaky: {who} a corpus called {some(seen.corpora)}. {unless}")
    if remarks:
        found = found.replace(leaky=True, split=f"{found.split} (leaky: seen by the parent)")
    elif seen.namesakes:
        remarks.append(f"May be leaky: {who} the ids of {some(seen.namesakes, 4)} too. {unless}")
    elif bundle.data.unlisted and not parent.different_patients:
        corpora = some(bundle.data.unlisted)
        remarks.append(f"May be leaky: {who} {corpora}, and does not list its patients. {unless}")
    if seen.calibrated and not experiment.learns and experiment.chain.fixed:
        count = counted(len(seen.calibrated), "recording")
        remarks.append(f"Its threshold was calibrated on {count} of these, so it is flattered.")
    return found.replace(remarks=[*found.remarks, *remarks]) if remarks else found
