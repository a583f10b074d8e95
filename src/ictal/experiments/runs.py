"""A run: what training and evaluating one experiment leave on disk."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ictal.core.digest import digest
from ictal.core.errors import IctalError
from ictal.core.files import read_document
from ictal.detector.bundle import bundle_digest

FORMAT = 1
"""Of `tuning.json`, `training.json` and the results."""


@dataclass(frozen=True)
class Run:
    folder: Path
    """What the train stage writes."""
    results_file: Path

    @property
    def bundle(self) -> Path:
        return self.folder / "bundle"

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
    def training(self) -> dict[str, Any]:
        return read_document(self.training_file, FORMAT)

    @cached_property
    def results(self) -> dict[str, Any]:
        return read_document(self.results_file, FORMAT)
