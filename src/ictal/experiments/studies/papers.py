"""The papers that ictal repeats. Each is one YAML file beside this module."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator
from ruamel.yaml import YAML, YAMLError

from ictal.core.files import read_text
from ictal.core.messages import IctalError, suggest
from ictal.core.settings import Component, Name, Registry, Settings
from ictal.corpora.simulator.corpus import Simulation
from ictal.corpora.vocabulary import SEIZURE_TYPES
from ictal.experiments.settings import Metric

_FOLDER = Path(__file__).parent
_BLOCKS = ("split", "promotion", "study")
_ADAPT = "ictal.experiments.studies.adapt"

ADJUSTMENTS: Registry[Component] = Registry(
    "adjustment",
    {
        "montage": f"{_ADAPT}:AdaptMontage",
        "channel-sets": f"{_ADAPT}:AdaptChannelSets",
        "window": f"{_ADAPT}:AdaptWindow",
        "seizure-window": f"{_ADAPT}:AdaptSeizureWindow",
        "band": f"{_ADAPT}:AdaptBand",
        "heart-rate": f"{_ADAPT}:AdaptHeartRate",
        "classes": f"{_ADAPT}:CheckClasses",
        "targets": f"{_ADAPT}:AdaptTargets",
        "promotion": f"{_ADAPT}:AdaptPromotion",
        "folds": f"{_ADAPT}:AdaptFolds",
    },
)


class PublishedTable(Settings):
    """What a paper reports for one table of the study."""

    metric: Metric | None = None
    """The metric of the numbers. The default is the task's primary metric. The report leaves them
    out if the user changes the table to show another."""
    note: str = ""
    """A remark that the report prints above the table."""
    values: dict[str, tuple[float, ...]] = Field(default_factory=dict)
    """By the name of a cell: the paper's value, and then its standard deviation if it gives one.
    These are shown beside the study's own."""
    columns: tuple[str, ...] = ()
    """The headings of the numbers in `rows`."""
    rows: tuple[tuple[str | int | float | None, ...], ...] = ()
    """A table that is shown apart. Each row has its labels, and then a number or null for each of
    `columns`."""
    lead: str = "Published:"
    """The line that introduces `rows`."""

    @field_validator("values", mode="before")
    @classmethod
    def _allow_bare_numbers(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        return {cell: own if isinstance(own, list) else [own] for cell, own in given.items()}

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        for cell, numbers in self.values.items():
            if len(numbers) not in (1, 2):
                raise ValueError(
                    f"values.{cell} has {len(numbers)} numbers. Give the value, and optionally its "
                    "standard deviation."
                )
        if bool(self.rows) != bool(self.columns):
            raise ValueError("`rows` and `columns` go together. Give both, or neither.")
        count = len(self.columns)
        for row in self.rows:
            has_numbers = len(row) >= count and not any(isinstance(n, str) for n in row[-count:])
            if not has_numbers or len(row) != len(self.rows[0]):
                raise ValueError(
                    f"rows: found {list(row)}. Make the rows equally long, and end each with a "
                    f"number or null for each of the {count} columns."
                )
        return self


class PublishedClips(Settings):
    """How many clips a paper's data had."""

    note: str = ""
    """A remark that the report prints above the counts."""
    parts: dict[str, tuple[int, int, int]]
    """For each part of the data: the clips with a target seizure, those with other seizures only,
    and all clips."""


class Paper(Settings):
    """What a paper published, and the params that repeat it."""

    citation: str
    """The authors, title and year."""
    data: str
    """The data and the split behind the published numbers."""
    departures: tuple[str, ...] = ()
    """Where the study's method differs from the paper's, or fills a gap in it."""
    seizure_types: dict[str, tuple[int, int]] = Field(default_factory=dict)
    """By SzCORE code: the number of seizures in the paper's data, and their length in seconds."""
    clips: PublishedClips | None = None
    """The number of clips in the paper's data."""
    published: dict[str, PublishedTable] = Field(default_factory=dict)
    """The paper's results, by the name of the study's table that they belong to."""
    keeps: tuple[Name, ...] = ()
    """The default experiments that stay in the project beside the study."""
    simulate: dict[str, Any] = Field(default_factory=dict)
    """Settings of the simulated corpus, for a project that is given no data."""
    adapt: tuple[Annotated[Component, ADJUSTMENTS], ...] | None = None
    """The adjustments that adapt the study to a corpus, in order. By default, all that need no
    options and apply to the study. `[]` leaves the study as it is."""
    full: dict[str, Any]
    """The paper's own settings: the `study` block of `params.yaml`, and optionally `split` and
    `promotion`."""
    reduced: dict[str, Any] = Field(default_factory=dict)
    """Changes that are laid over `full`, so that the study runs on a laptop. A table that is null
    here is left out."""

    @field_validator("seizure_types")
    @classmethod
    def _check_types(cls, counts: dict[str, tuple[int, int]]) -> dict[str, tuple[int, int]]:
        for code in counts:
            if code not in SEIZURE_TYPES:
                raise ValueError(f"unknown seizure type {code!r}. {suggest(code, SEIZURE_TYPES)}")
        return counts

    @field_validator("simulate")
    @classmethod
    def _check_simulation(cls, settings: dict[str, object]) -> dict[str, object]:
        Simulation.model_validate(settings)
        return settings

    @field_validator("full", "reduced")
    @classmethod
    def _check_blocks(cls, params: dict[str, object], info: ValidationInfo) -> dict[str, object]:
        for key, block in params.items():
            if key not in _BLOCKS:
                raise ValueError(f"unknown key {key!r}. {suggest(key, _BLOCKS)}")
            if not isinstance(block, dict):
                raise ValueError(f"{key} is {block!r}. Give a block of `key: value` lines.")
        if info.field_name == "reduced":
            return params
        study = params.get("study")
        for key in ("base", "axes", "tables"):
            if not (isinstance(study, dict) and key in study):
                raise ValueError(f"there is no `study.{key}`. Add it, written as in params.yaml.")
        return {"split": {"folds": 5, "seed": 0}} | params

    @property
    def name(self) -> str:
        """The name of its file, which is what `ictal init --study` takes."""
        return self.full["study"]["paper"]


def paper_names() -> list[str]:
    """List the names that `ictal init --study` takes."""
    return sorted(file.stem for file in _FOLDER.glob("*.yaml"))


def read_paper(name: str) -> Paper:
    """Read and validate a paper's file.

    Parameters
    ----------
    name
        The file's name without `.yaml`. It becomes `study.paper`, and by default `study.name`.

    Returns
    -------
    Paper
        Its `full` params always have a `split`, and a `study` with every key that the report
        compares with a project's own: `bundles`, `base`, `axes` and `tables`.

    Raises
    ------
    IctalError
        If there is no such paper, or its file has a mistake. The message names the file and key.
    """
    if name not in paper_names():
        raise IctalError(f"There is no study {name!r}. {suggest(name, paper_names())}")
    file = _FOLDER / f"{name}.yaml"
    try:
        written = YAML(typ="safe", pure=True).load(read_text(file))
    except (YAMLError, ValueError) as error:
        raise IctalError(f"{file.name} is not valid YAML: {error}") from None
    paper = Paper.parse(written, file.name)
    for scale, params in (("full", paper.full), ("reduced", paper.reduced)):
        if (found := params.get("study", {}).get("paper", name)) != name:
            raise IctalError(
                f"{file.name}: {scale}.study.paper: found {found!r}, so the report would show "
                "another paper's results. Remove the key."
            )
    study = {"name": name, "paper": name, "bundles": "winner"} | paper.full["study"]
    return paper.model_copy(update={"full": paper.full | {"study": study}})
