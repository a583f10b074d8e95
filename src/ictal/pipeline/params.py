"""The top level of `params.yaml`, and reading that file."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from ictal.core import plugins
from ictal.core.digest import digest
from ictal.core.files import parse_yaml, read_text
from ictal.core.messages import IctalError, suggest
from ictal.core.parallel import Compute
from ictal.core.settings import ADDED, Name, Settings
from ictal.corpora.corpus import CorpusSettings
from ictal.corpora.simulator.corpus import Simulation
from ictal.dataset.limits import Validation
from ictal.dataset.splits import SplitSettings
from ictal.dataset.validation import sharing_patients
from ictal.experiments.registry.gate import Gate
from ictal.experiments.registry.promotion import Promotion
from ictal.experiments.settings import Experiment
from ictal.experiments.studies.settings import Study

FORMAT = 1


class Params(Settings):
    """The top level of `params.yaml`."""

    format: int = Field(FORMAT, ge=1)
    """The version of this file's format."""
    project: Annotated[str | None, ADDED] = Field(None, pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]*$")
    """The project's name on a shared MLflow server, where its models are `<project>.<task>`. The
    default comes from the hash of its first git commit."""
    simulate: dict[Name, Simulation]
    """Corpora to simulate, by name. Write `{}` for none."""
    corpora: dict[Name, CorpusSettings] = Field(min_length=1)
    """The corpora that make up the dataset, by name."""
    validation: Validation
    """Limits on the data."""
    split: SplitSettings
    """How patients are divided."""
    experiments: dict[Name, Experiment]
    """The experiments, by name. With a study, it may be `{}`."""
    study: Study | None = None
    """A grid of experiments, with a report of its own."""
    promotion: Promotion
    """How the champion is chosen."""
    gate: Gate
    """What blocks a merge, and a promotion."""
    compute: Compute = Field(default_factory=Compute)
    """How much of the machine to use."""

    @field_validator("format")
    @classmethod
    def _check_format(cls, found: int) -> int:
        if found > FORMAT:
            raise ValueError(f"found {found}, and this ictal reads up to {FORMAT}. Upgrade ictal.")
        return found

    @model_validator(mode="after")
    def _check_corpora(self) -> Self:
        if "train" not in (roles := {corpus.role for corpus in self.corpora.values()}):
            raise ValueError(
                f"corpora: every corpus has the role {' or '.join(sorted(roles))}. Give one the "
                "role train."
            )
        if "test" in roles and not self.split.test_patients:
            raise ValueError(
                "split.test_patients is false, but a corpus has the role test. Remove the key, or "
                "give that corpus the role train."
            )
        if unused := sorted(self.simulate.keys() - self.corpora.keys()):
            raise ValueError(
                f"simulate.{unused[0]} is not under corpora. Add it there, or remove it."
            )
        return self

    @model_validator(mode="after")
    def _check_corpus_names(self) -> Self:
        named = {f"split.laboratories.{lab}": own for lab, own in self.split.laboratories.items()}
        for name, experiment in self.experiments.items():
            named[f"experiments.{name}.sampler.weights"] = tuple(experiment.sampler.weights)
        for cell in self.study.cells if self.study else ():
            if cell.experiment:
                named[f"study: {cell.name}: sampler.weights"] = (*cell.experiment.sampler.weights,)
        for key, names in named.items():
            for name in (name for name in names if name not in self.corpora):
                raise ValueError(f"{key}: unknown corpus {name!r}. {suggest(name, self.corpora)}")
        return self

    @model_validator(mode="after")
    def _check_shared_patients(self) -> Self:
        for name, corpus in self.corpora.items():
            others = self.corpora.keys() - {name}
            for key in ("same_patients_as", "different_patients_from"):
                for other in (other for other in getattr(corpus, key) if other not in others):
                    advice = suggest(other, others)
                    raise ValueError(f"corpora.{name}.{key}: unknown corpus {other!r}. {advice}")
        for name, group in sharing_patients(self.corpora).items():
            if both := group.intersection(self.corpora[name].different_patients_from):
                raise ValueError(
                    f"corpora.{name}.different_patients_from names {min(both)}, but "
                    "same_patients_as joins those two corpora. Remove one of the keys."
                )
        return self

    @model_validator(mode="after")
    def _check_candidates(self) -> Self:
        if not self.candidates:
            raise ValueError("experiments: there is none. Add one, or a study.")
        if self.study and self.study.smoke and self.experiments:
            raise ValueError(
                "study.smoke cuts the data that `experiments` would train on too. Set experiments "
                "to {}, or make a new project with `ictal init --smoke`."
            )
        if self.study and any(one.parent for one in self.study.experiments):
            raise ValueError(
                "study: a cell has a parent. Fine-tune under `experiments`, where a search can "
                "vary parent.lr_factor."
            )
        if self.study:
            names = [*self.experiments, self.study.name, *(cell.name for cell in self.study.cells)]
            if twice := [name for name in names if names.count(name) > 1]:
                raise ValueError(f"study: it or a cell is also called {twice[0]}. Rename one.")
        for key in ("targets", "classes"):
            given = {
                name: own for name, one in self.candidates.items() if (own := getattr(one, key))
            }
            if len(set(map(digest, given.values()))) > 1:
                raise ValueError(
                    f"{', '.join(given)} compete for one champion, but differ in `{key}`. Give "
                    "them the same, or use a project for each."
                )
        return self

    @property
    def candidates(self) -> dict[str, Experiment]:
        """What the registry and the gate know by name. One of its cells represents a study."""
        study = {self.study.name: self.study.representative} if self.study else {}
        return self.experiments | study

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a project's params. Its own components are looked for in `plugins` beside it."""
        if (data := parse_yaml(read_text(path), path.name)) is None:
            raise IctalError(f"{path} is empty. Restore it, as with `git checkout params.yaml`.")
        return cls.parse(data, path.name, path.with_name(plugins.FOLDER))
