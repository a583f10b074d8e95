"""A run: what training and evaluating one experiment leave on disk."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.errors import IctalError
from ictal.core.files import atomic, read_document
from ictal.dataset.record import Record
from ictal.detector.bundle import bundle_digest
from ictal.detector.detector import timed_table
from ictal.experiments.crossval import Scored
from ictal.scoring.reference import Reference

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

    @cached_property
    def training(self) -> dict[str, Any]:
        return read_document(self.training_file, FORMAT)

    @cached_property
    def results(self) -> dict[str, Any]:
        return read_document(self.results_file, FORMAT)


def write_predictions(path: Path, scored: Scored, **columns: np.ndarray) -> None:
    """Write a row for each second: whose it is, its `label`, `score` and `event` flag."""
    reference = Reference(scored.records)
    owner = np.repeat(np.arange(len(scored.records)), np.diff(reference.bounds))
    table = timed_table(
        reference.timeline.spans(),
        recording=pd.Categorical.from_codes(owner, [record.id for record in scored.records]),
        patient=pd.Categorical.from_codes(reference.patient_of[owner], reference.patients),
        label=reference.labels,
        score=scored.scores,
        event=scored.flags,
        **columns,
    )
    with atomic(path) as draft:
        table.to_parquet(draft, index=False)


def read_predictions(path: Path, records: Sequence[Record]) -> Scored:
    table = pd.read_parquet(path, columns=["recording", "score", "event"])
    by_id = {record.id: record for record in records}
    ordered = [by_id[name] for name in table["recording"].unique()]
    return Scored(ordered, table["score"].to_numpy(), table["event"].to_numpy())
