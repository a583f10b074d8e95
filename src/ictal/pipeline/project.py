"""Where a project keeps its files. No other module knows."""

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Self

from ictal.core.cache import Cache
from ictal.core.digest import PACKAGE, folder_digest
from ictal.core.files import sweep, to_json
from ictal.core.messages import IctalError, suggest
from ictal.core.plugins import FOLDER
from ictal.core.tools import ToolError, git
from ictal.corpora.inventory import inventory
from ictal.dataset.verdicts import FOLDER as VERDICTS
from ictal.dataset.verdicts import Verdicts
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.experiments.runs import Run
from ictal.experiments.settings import Experiment
from ictal.experiments.tracking.store import TrackingStore
from ictal.pipeline.params import Params


class _At:
    """A path under the project's root."""

    def __init__(self, relative: str) -> None:
        self._relative = relative

    def __get__(self, project: "Project", owner: type) -> Path:
        return project.root / self._relative


@dataclass(frozen=True)
class Project:
    """A folder with `params.yaml` and `dvc.yaml`, and the places of its files."""

    root: Path

    params_file = _At("params.yaml")
    pipeline_file = _At("dvc.yaml")
    lock_file = _At("dvc.lock")
    code = _At("lib")
    plugins = _At(FOLDER)
    data = _At("data")
    build = _At("build")
    catalogs = _At("build/catalogs")
    runners = _At("build/runners")
    parents = _At("build/parents")
    dataset = _At("build/dataset")
    split_file = _At("build/split.json")
    features = _At("build/features")
    tuning = _At("build/tuning")
    evaluation = _At("build/evaluation")
    promotion_file = _At("build/promotion.json")
    validation_file = _At("reports/validation.json")
    data_docs = _At("reports/validation")
    metrics_file = _At("reports/metrics.json")
    summary_file = _At("reports/summary.md")
    page_file = _At("reports/index.html")
    signal_page_file = _At("build/report_with_signal.html")
    study_file = _At("reports/study.md")
    study_plots = _At("reports/study")
    cell_runs = _At("build/cells")
    cell_results = _At("reports/results/cells")
    plots = _At("reports/plots")
    baseline = _At("baseline")
    main_metrics_file = _At("reports/main_metrics.json")
    source_file = _At(".github/ictal-source.txt")

    @classmethod
    def around(cls, start: str | PathLike[str]) -> Self | None:
        """Return the project that holds the folder `start`, if there is one."""
        here = Path(start).expanduser().resolve()
        projects = map(cls, (here, *here.parents) if here.is_dir() else ())
        return next((project for project in projects if project.exists), None)

    @classmethod
    def find(cls, start: str | PathLike[str]) -> Self:
        """Return the project that holds the folder `start`."""
        if project := cls.around(start):
            return project
        raise IctalError(
            f"{Path(start).expanduser().resolve()} is not in an ictal project: there is no "
            "params.yaml and dvc.yaml in it or above it. Change to a project, or make one with "
            "`ictal init DIR`."
        )

    @property
    def exists(self) -> bool:
        return self.params_file.is_file() and self.pipeline_file.is_file()

    @property
    def links_running_code(self) -> bool:
        """Whether the code that DVC watches is the ictal that is running, or a copy of it."""
        linked = self.code.resolve()
        return linked == PACKAGE or folder_digest(linked, "*.py") == folder_digest(PACKAGE, "*.py")

    @cached_property
    def params(self) -> Params:
        return Params.load(self.params_file)

    @cached_property
    def name(self) -> str:
        """What tells the project from others on a shared server. Its clones have the same."""
        if self.params.project:
            return self.params.project
        with suppress(ToolError):
            first = git(self.original.root, "rev-list", "--max-parents=0", "HEAD").split()[-1]
            return f"project-{first[:8]}"
        return "project"

    @property
    def dvc_baseline(self) -> str | None:
        """Under `dvc exp run`, the commit that the experiment started from."""
        return os.environ.get("DVC_EXP_BASELINE_REV")

    @cached_property
    def original(self) -> "Project":
        """The project itself or, for the copy of a queued or `--temp` run, its original."""
        named = Path(os.environ.get("DVC_ROOT", self.root)).resolve()
        is_copy = self.dvc_baseline and self.root.is_relative_to(named / ".dvc/tmp")
        return Project(named) if is_copy else self

    def link_to_original(self) -> None:
        """Give such a copy the code and the corpora, which git does not carry there."""
        if self.original is self:
            return
        # A simulated corpus is a stage's output, which DVC may delete. So a copy makes its own.
        corpora = self.params.corpora.keys() - self.params.simulate.keys()
        for path in ("lib", *(f"data/{name}" for name in corpora)):
            if (
                not os.path.lexists(link := self.root / path)
                and (self.original.root / path).exists()
            ):
                link.parent.mkdir(exist_ok=True)
                link.symlink_to((self.original.root / path).resolve(), target_is_directory=True)

    @property
    def verdicts(self) -> Verdicts:
        return Verdicts(self.original.root / VERDICTS)

    @property
    def outbox(self) -> Path:
        return self.original.root / ".ictal/outbox"

    @property
    def cache(self) -> Cache:
        return Cache(self.original.root / ".ictal/cache")

    @cached_property
    def tracking_store(self) -> TrackingStore:
        return TrackingStore(self.original.root / "mlflow.db", self.original.root / "mlartifacts")

    def listing(self, corpus: str) -> Path:
        return self.build / "listings" / corpus / "files.json"

    def inventory(self, corpus: str) -> str:
        """List a corpus's files as they are now. This is the text of its `listing`."""
        memo = self.original.root / ".ictal/digests" / f"{corpus}.json"
        files = inventory(self.data / corpus, self.params.corpora[corpus], memo)
        return to_json(files | self.verdicts_listing)

    @property
    def verdicts_listing(self) -> dict[str, str]:
        """What a corpus's listing says of the verdicts, so that DVC notices a new one."""
        return {f"../{VERDICTS}": found} if (found := self.verdicts.digest()) else {}

    def experiment(self, name: str) -> Experiment:
        if name not in (known := self.params.experiments):
            raise IctalError(f"params.yaml has no experiment {name!r}. {suggest(name, known)}")
        return known[name]

    def run(self, name: str) -> Run:
        return Run(self.build / "models" / name, self.root / "reports/results" / f"{name}.json")

    def cell(self, name: str) -> Run:
        return Run(self.cell_runs / name, self.cell_results / f"{name}.json")

    def cells(self) -> dict[str, Run]:
        """The study's cells that have results."""
        files = self.cell_results.glob("*.json") if self.params.study else ()
        return {name: self.cell(name) for name in sorted(file.stem for file in files)}

    def run_or_cell(self, name: str) -> Run:
        return cell if (cell := self.cell(name)).results_file.is_file() else self.run(name)

    def registry(self, task: str) -> ModelRegistry:
        return ModelRegistry(self.root / "registry", task, self.root / ".ictal/registry.lock")

    def tidy(self) -> None:
        """Delete the drafts of killed processes, which DVC and git would take for results."""
        tops = [self.root / name for name in ("build", "reports", "registry", ".ictal/cache")]
        inner = [folder for top in tops for folder in top.glob("[!.]*/")]
        inner += [*self.root.glob("registry/*/ledger/"), *self.root.glob("build/listings/[!.]*/")]
        for folder in (self.root, self.data, self.outbox, self.cell_results, *tops, *inner):
            sweep(folder)

    def relative(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()
