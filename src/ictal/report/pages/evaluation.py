"""The page of `ictal evaluate`: the report's sections for one or two bundles on one set of data."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ictal.dataset.records import Record
from ictal.report import summary
from ictal.report.base import Mistakes
from ictal.report.markdown import text
from ictal.report.pages.layout import Banner, Block, page
from ictal.report.pages.report import corpora_table, simulated_banner, worst_mistakes
from ictal.scoring.results import Metrics


class Evaluated(NamedTuple):
    """How one bundle did."""

    metrics: Metrics
    mistakes: Mistakes
    trained_on: str


def evaluation_page(
    evaluated: Mapping[str, Evaluated], records: Sequence[Record], warnings: Sequence[str]
) -> str:
    """Build the page's HTML. `evaluated` is by the name of each model."""
    models = {name: one.metrics for name, one in evaluated.items()}
    mistakes = {name: one.mistakes for name, one in evaluated.items()}
    renderer = summary.renderer_for(next(iter(models.values())))
    origins = (f"{name} was trained on {one.trained_on}." for name, one in evaluated.items())
    blocks: list[Block] = [*simulated_banner(records), *map(Banner, warnings)]
    blocks += ["## 1. How well does it do?", text(" ".join(origins))]
    blocks += [summary.evaluation_summary(models), "## 2. At what cost?"]
    blocks += [*renderer.costs(models, mistakes), "## 3. For whom does it fail?"]
    blocks += [*renderer.failures(models), *worst_mistakes(mistakes)]
    blocks += ["## 4. On what data?", corpora_table({"Evaluation": records})]
    return page("Evaluation", blocks)
