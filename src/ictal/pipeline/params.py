"""`params.yaml`."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, field_validator, model_validator
from ruamel.yaml import YAML, YAMLError

from ictal.core.compute import Compute
from ictal.core.errors import IctalError
from ictal.core.settings import Settings
from ictal.core.text import read_text
from ictal.corpora.corpus import CorpusSettings
from ictal.corpora.simulator.corpus import Simulation
from ictal.dataset.rules import Validation
from ictal.dataset.splits import SplitSettings
from ictal.experiments.experiment import Experiment
from ictal.experiments.gate import Gate
from ictal.experiments.promotion import Promotion

FORMAT = 1


def _check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", name):
        raise ValueError(
            f"the name {name!r} also names files and stages. Begin it with a letter, and use only "
            "letters, digits, - and _."
        )
    return name


Name = Annotated[str, AfterValidator(_check_name)]


class Params(Settings):
    """The top level of `params.yaml`."""

    format: int = Field(FORMAT, ge=1)
    """The version of this file's format."""
    simulate: dict[Name, Simulation]
    """Corpora to simulate, by name. Write `{}` for none."""
    corpora: dict[Name, CorpusSettings] = Field(min_length=1)
    """The corpora that make up the dataset, by name."""
    validation: Validation
    """Limits on the data."""
    split: SplitSettings
    """How patients are divided."""
    experiments: dict[Name, Experiment] = Field(min_length=1)
    """The experiments, by name."""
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
        if all(corpus.role == "test" for corpus in self.corpora.values()):
            raise ValueError("corpora: every corpus has the role test. Give one the role train.")
        if unused := sorted(self.simulate.keys() - self.corpora.keys()):
            raise ValueError(
                f"simulate.{unused[0]} is not under corpora. Add it there, or remove it."
            )
        return self

    @classmethod
    def load(cls, path: Path) -> Self:
        if (data := parse_yaml(read_text(path), path.name)) is None:
            raise IctalError(f"{path} is empty. Restore it, as with `git checkout params.yaml`.")
        return cls.parse(data, path.name)


def parse_yaml(text: str, where: str) -> Any:
    """Parse YAML 1.2, as DVC does."""
    try:
        return YAML(typ="safe", pure=True).load(text)
    except (YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{where}, line {mark.line + 1}" if mark else where
        problem = getattr(error, "problem", None) or error
        raise IctalError(
            f"{place} is not valid YAML: {problem}. Look for a tab, or a wrong indent."
        ) from None
