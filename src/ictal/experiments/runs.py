"""A run: what tuning, training and evaluating one experiment leave on disk."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field

from ictal.core import plugins
from ictal.core.digest import digest
from ictal.core.files import read_document, write_json
from ictal.core.messages import IctalError
from ictal.core.settings import Stored
from ictal.detector.bundle import bundle_digest
from ictal.experiments.saved import SavedBundle
from ictal.experiments.settings import Experiment, Value
from ictal.models.base import Embedding
from ictal.scoring.results import FORMAT, ChosenThreshold, Number, RunResults

History = dict[str, list[Number | None]]
"""Learning curves by name, such as `train_loss`, with a value for each epoch or tree."""


class Trial(Stored):
    """One trial of a search."""

    state: Literal["complete", "pruned", "fail"]
    values: dict[str, Value]
    """The searched settings that it was trained with, by dotted key."""
    objective: Number | None
    after_fold: dict[str, Number | None]
    """The metric pooled over the folds so far, by the number of the last one."""
    error: str | None


class SearchResult(Stored):
    """The outcome of a search, as in `build/tuning/<experiment>.json`."""

    format: int = FORMAT
    values: dict[str, Value]
    """Those of the best trial. It is empty if there was no search."""
    metric: str = ""
    best: int = 0
    """The index of the best trial."""
    trials: list[Trial]
    fold_values: list[dict[str, Value]] | None
    """For a nested search, each fold's own best values."""
    optimistic: bool
    """Whether values were chosen on the folds that the run will be scored on."""
    settings_digest: str | None = Field(default=None, alias="declared")
    """For a champion that is trained again: the digest of the block that it first came from."""

    @classmethod
    def untuned(cls) -> Self:
        return cls(values={}, trials=[], fold_values=None, optimistic=False)

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse(read_document(path, FORMAT), path)

    def save(self, path: Path) -> None:
        write_json(path, self.replace(format=FORMAT).dump())

    @property
    def keys(self) -> list[str]:
        """The searched settings. A trial lacks those that did not apply to its components."""
        return sorted({key for trial in self.trials for key in trial.values})


class WindowCounts(Stored):
    """What one fit had to train on."""

    available: int = Field(alias="whole")
    drawn: int | None
    """How many of them it saw, if they were drawn only once."""
    too_short: int
    """The seconds, or for a classifier the seizures, that no window fits in."""
    false_alarms: int | None = Field(default=None, alias="false")
    """If there was a first stage, the background windows that it got wrong."""
    missed: int | None = None


class FitSummary(Stored):
    """How the training of one model went."""

    rounds: int
    """The epochs or trees behind the weights that were kept."""
    history: History
    windows: WindowCounts
    embedding: Embedding | None = None


class FoldSummary(Stored):
    """How one fold's model trained and scored."""

    patients: list[str]
    """Those that it was scored on."""
    threshold: ChosenThreshold | None
    rounds: int
    windows: WindowCounts
    metrics: dict[str, Number | None]
    history: History
    embedding: Embedding | None = None


class TrainingSummary(Stored):
    """A run's `training.json`."""

    format: int
    settings: dict[str, Any]
    """As `Experiment.stored` gives them, with the values that any search chose."""
    settings_digest: str = Field(alias="declared")
    threshold: ChosenThreshold | None
    """The bundle's."""
    tuning: SearchResult
    final: FitSummary | None
    """The fit on all development patients. A study's cell may have none."""
    folds: list[FoldSummary]
    unseeded_digest: str | None = None
    """As `settings_digest`, but blind to the seed. The earliest runs have none."""


@dataclass(frozen=True)
class Run:
    """The files of one trained and evaluated experiment. Each is read once, when first used."""

    folder: Path
    """What the train stage writes."""
    results_file: Path
    part_of: "Run | None" = None
    """The run whose repeat or baseline it is."""

    @classmethod
    def within(cls, folder: Path) -> Self:
        """Return a run that keeps all of its files in one folder."""
        return cls(folder / "model", folder / "results.json")

    @property
    def bundle(self) -> Path:
        return self.folder / "bundle"

    @property
    def saved_bundle(self) -> SavedBundle:
        return SavedBundle.at(self.bundle, self.plugins)

    @property
    def plugins(self) -> Path:
        """The folder with a copy of the plugins that it uses, as they were when it was trained."""
        return self.part_of.plugins if self.part_of else self.folder / plugins.FOLDER

    @property
    def first_stage(self) -> Path:
        """For `error-aware`: the folder with the first model's bundle, and each fit's mistakes."""
        return self.folder / "first_stage"

    def repeat(self, seed: int) -> "Run":
        """Return the cross-validation with a further seed. It has no bundle and no results file."""
        return Run(self.folder / "repeats" / f"seed-{seed}", Path(), self)

    @property
    def parent(self) -> Path:
        """The copy of the bundle that it started from, if it had a parent."""
        return self.folder / "parent"

    def baseline(self, key: str) -> "Run":
        """Return a cross-validation that a fine-tuned model is compared with. It has no bundle."""
        return Run(self.folder / "baselines" / key, Path(), self)

    @property
    def training_file(self) -> Path:
        return self.folder / "training.json"

    @property
    def out_of_fold(self) -> Path:
        """The table of predictions, each from the fold that held that patient out."""
        return self.folder / "out_of_fold.parquet"

    @property
    def is_complete(self) -> bool:
        """Whether the files are all here, and the results are about this bundle."""
        try:
            matches = bundle_digest(self.bundle) == self.results.bundle
        except IctalError:
            return False
        return matches and self.training_file.is_file() and self.out_of_fold.is_file()

    @property
    def why_not_eligible(self) -> str | None:
        """Why it cannot be registered, in words that follow its name."""
        if self.results.cv.smoke:
            return "is a smoke run"
        if self.experiment.parent and self.results.cv.leaky and not self.experiment.leaky_split:
            return "has a parent that saw the patients it is scored on"
        if self.experiment.parent and self.saved_bundle.data.for_one_patient:
            return "is for one patient"
        return self.experiment.why_not_eligible

    @property
    def digest(self) -> str:
        """What MLflow knows the run by."""
        return digest(self.results.dump(), self.training.dump())

    @cached_property
    def experiment(self) -> Experiment:
        """Its settings, with the values that any search chose."""
        return Experiment.parse(self.training.settings, self.training_file, self.plugins)

    @cached_property
    def training(self) -> TrainingSummary:
        return TrainingSummary.parse(read_document(self.training_file, FORMAT), self.training_file)

    @cached_property
    def results(self) -> RunResults:
        return RunResults.load(self.results_file)
