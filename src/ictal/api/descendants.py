"""What `calibrate` and `adapt` share: a detector to start from, and writing the new bundle."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Self, TypedDict

from ictal.api.models import find_bundle
from ictal.core.files import as_paths, atomic, read_text, rounded, write_text
from ictal.core.messages import IctalError, say
from ictal.dataset.records import Record
from ictal.detector.archive import SUFFIX
from ictal.detector.bundle import CARD, bundle_digest, copy_bundle, save_bundle
from ictal.detector.lineage import LineageStep, Method, TrainingData
from ictal.experiments.saved import SavedBundle
from ictal.models.base import Predictor
from ictal.report.tailoring import card
from ictal.scoring.operating_point import OperatingPoint
from ictal.scoring.postprocess import PostProcess

FORMAT = 1


class Point(TypedDict):
    """A detector's events on some recordings, by SzCORE."""

    threshold: float
    hits: int
    misses: int
    false_alarms: int
    seizure_free_s: float
    fp_per_day: float | None
    fp_per_day_interval: list[float] | None


def as_point(point: OperatingPoint) -> Point:
    return Point(
        threshold=point.threshold,
        hits=point.hits,
        misses=point.misses,
        false_alarms=point.false_alarms.count,
        seizure_free_s=rounded(point.seizure_free_s),
        fp_per_day=rounded(point.false_alarms.per_day),
        fp_per_day_interval=rounded(point.false_alarms.interval),
    )


@dataclass(frozen=True)
class Descendant:
    """A bundle that is yet to be made: its parent with the name of that, and its own folder."""

    name: str
    parent: SavedBundle
    out: Path

    @classmethod
    def plan(
        cls,
        model: str | PathLike[str] | None,
        out: str | PathLike[str],
        project: str | PathLike[str],
    ) -> Self:
        """Find the detector, and check that writing to `out` loses nothing."""
        found, (folder,) = find_bundle(model, project), as_paths(out)
        parent = SavedBundle.at(found.folder, found.plugins)
        if parent.manifest.postprocess is None:
            raise IctalError(
                f"{found.name} is a model of the task {parent.manifest.task}, which finds no "
                "seizures. Name a detector."
            )
        if folder.resolve().is_relative_to(found.folder.resolve()):
            raise IctalError(f"{folder} would change {found.name}. Give --out a new folder.")
        if folder.is_file() or (folder.is_dir() and any(folder.iterdir())):
            raise IctalError(f"{folder} exists already. Give --out a new folder, or delete it.")
        if folder.resolve() == Path.cwd():
            raise IctalError(f"{folder} is the current folder. Give --out a new one.")
        if folder.suffix.lower() == SUFFIX:
            raise IctalError(
                f"{folder} would be a folder. Leave out {SUFFIX}, and then pack the new bundle "
                "with `ictal export`."
            )
        if not (above := next(one for one in folder.resolve().parents if one.exists())).is_dir():
            raise IctalError(f"{above} is a file. Give --out a new folder.")
        return cls(found.name, parent, folder.resolve())

    def write(
        self,
        method: Method,
        records: Sequence[Record],
        summary: str,
        warnings: Sequence[str],
        chain: PostProcess,
        predictor: Predictor | None = None,
    ) -> str:
        """Write the bundle with its card, and return its digest.

        With no `predictor`, it has the parent's weights.
        """
        manifest, data = self.parent.manifest, self.parent.data
        step = LineageStep.of(method, self.parent.digest, records)
        fitted_on = TrainingData.of(records, data.targets, None) if predictor else None
        changes = {"trained_on": step.after(manifest.trained_on), "postprocess": chain.steps}
        manifest, data = manifest.model_copy(update=changes), data.then(step, fitted_on)
        with tempfile.TemporaryDirectory() as scratch, atomic(self.out) as draft:
            if predictor:
                predictor.save(Path(scratch))
            else:
                copy_bundle(self.parent.folder, Path(scratch))
            save_bundle(draft, manifest, Path(scratch), data)
            inherited = self.parent.folder / CARD
            earlier = read_text(inherited) if inherited.is_file() else ""
            write_text(draft / CARD, card(manifest, data, summary, warnings, earlier))
        for warning in warnings:
            say(f"warning: {warning}")
        say(f"Wrote {self.out}. Give it to --model.")
        return bundle_digest(self.out)
