"""A run: what training and evaluating one experiment leave on disk."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from ictal.core.digest import digest
from ictal.core.files import read_document
from ictal.core.messages import IctalError
from ictal.detector.bundle import bundle_digest
from ictal.experiments.settings import Experiment
from ictal.models import plugins
from ictal.models.base import MODELS

FORMAT = 1
"""Of `tuning.json`, `training.json` and the results."""


@dataclass(frozen=True)
class Run:
    folder: Path
    """What the train stage writes."""
    results_file: Path

    @classmethod
    def within(cls, folder: Path) -> Self:
        """A run that keeps all of its files in one folder."""
        return cls(folder / "model", folder / "results.json")

    @property
    def bundle(self) -> Path:
        return self.folder / "bundle"

    @property
    def plugins(self) -> Path:
        """Of a user's own model: its file, as it was when it trained."""
        return self.folder / plugins.FOLDER

    @property
    def first_stage(self) -> Path:
        """Of the scheme `error-aware`: the first model's bundle, and the mistakes of each fit."""
        return self.folder / "first_stage"

    @property
    def training_file(self) -> Path:
        return self.folder / "training.json"

    @property
    def out_of_fold(self) -> Path:
        return self.folder / "out_of_fold.parquet"

    @property
    def is_whole(self) -> bool:
        """Whether the files are all here, and the results are about this bundle."""
        try:
            matches = bundle_digest(self.bundle) == self.results["bundle"]
        except IctalError:
            return False
        return matches and self.training_file.is_file() and self.out_of_fold.is_file()

    @property
    def digest(self) -> str:
        return digest(self.results, self.training)

    @cached_property
    def experiment(self) -> Experiment:
        """Its settings, with the values that any search chose."""
        with MODELS.looking_in(self.plugins):
            return Experiment.parse(self.training["settings"], self.training_file)

    @cached_property
    def training(self) -> dict[str, Any]:
        return read_document(self.training_file, FORMAT)

    @cached_property
    def results(self) -> dict[str, Any]:
        return read_document(self.results_file, FORMAT)
