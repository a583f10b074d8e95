"""Running checks as a Great Expectations suite, and writing its Data Docs for use offline."""

import html
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.core.files import atomic_folder

# The pages name recordings, and as written they fetch scripts, styles and a logo from the network.
_FETCHED = re.compile(
    r"<(script|style|svg|footer)\b.*?</\1>|<(link|img)\b[^>]*>|<!--.*?-->|"
    r' onclick="\w+\(\)"',
    re.DOTALL,
)
_HEAD = """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; \
style-src 'unsafe-inline'"><style>
body {font: 15px/1.5 system-ui, sans-serif; margin: 1em auto; max-width: 60em; padding: 0 1em}
table {border-collapse: collapse; margin: .5em 0}
td, th {border: 1px solid #ccc; padding: .3em .6em; text-align: left; overflow-wrap: anywhere}
.badge {background: #eee; padding: 0 .3em} .fa-check-circle::before {content: "passed"}
.fa-times::before {content: "failed"; color: #b00}
.col-lg-2, .collapse, [data-toggle=collapse], nav {display: none}
</style>"""


@dataclass(frozen=True)
class Check:
    """Each value of `column` in `table` must lie within the bounds.

    Where the column counts `faults`, those that the bounds allow are still reported, as notes.
    """

    check: str
    table: str
    column: str
    explain: Callable[[Any], str]
    low: float | None = None
    high: float | None = None
    faults: bool = False

    def breaches(self, table: pd.DataFrame) -> list[int]:
        low = -float("inf") if self.low is None else self.low
        high = float("inf") if self.high is None else self.high
        return list(table.index[~table[self.column].between(low, high)])


def run_suite(docs: Path, rules: list[Check], tables: dict[str, pd.DataFrame]) -> list[list[int]]:
    """Return the failing rows of each rule, and write the Data Docs to the folder `docs`."""
    import great_expectations as gx

    with atomic_folder(docs) as site:
        context = _context(site)
        source = context.data_sources.add_pandas("catalog")
        failing: dict[str, list[int]] = {}
        for name, table in tables.items():
            own = [rule for rule in rules if rule.table == name]
            if table.empty:
                continue
            suite = context.suites.add(gx.ExpectationSuite(name, [_expectation(r) for r in own]))
            batch = source.add_dataframe_asset(name).add_batch_definition_whole_dataframe(name)
            definition = gx.ValidationDefinition(name=name, data=batch, suite=suite)
            shown = table[[rule.column for rule in own]].astype(float)
            shown = shown.assign(
                row=table.index, file=table["recording"].map(_inert).astype(object)
            )
            outcome = context.validation_definitions.add(definition).run(
                batch_parameters={"dataframe": shown},
                result_format={
                    "result_format": "COMPLETE",
                    "unexpected_index_column_names": ["file", "row"],
                    "return_unexpected_index_query": False,
                    "include_unexpected_rows": True,
                },
            )
            for result in outcome.results:
                if "unexpected_count" not in result.result:
                    raise RuntimeError(f"Great Expectations failed: {result.exception_info}")
                rows = [int(found["row"]) for found in result.result["unexpected_index_list"]]
                assert result.expectation_config is not None
                failing[result.expectation_config.meta["check"]] = rows
        context.build_data_docs()
        _make_offline(site, {rule.table for rule in rules if failing.get(rule.check)})
    return [failing.get(rule.check, []) for rule in rules]


def _make_offline(site: Path, failed: set[str]) -> None:
    """Take from the pages all that they would fetch, and write an index that needs no script."""
    shutil.rmtree(site / "static", ignore_errors=True)
    for page in site.rglob("*.html"):
        text = _FETCHED.sub("", page.read_text(encoding="utf-8"))
        text = re.sub(r"\shref=[\"']https?:[^>]*", "", text).replace("<head>", f"<head>{_HEAD}", 1)
        page.write_text(text, encoding="utf-8")
    rows = [
        f'<tr><td><a href="{link.as_posix()}">{link.parts[1]}</a>'
        f"<td>{'failed' if link.parts[1] in failed else 'passed'}"
        f'<td><a href="expectations/{link.parts[1]}.html">expectations</a>'
        for link in sorted(page.relative_to(site) for page in site.glob("validations/**/*.html"))
    ]
    (site / "index.html").write_text(
        f'<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">{_HEAD}'
        "<title>Data Docs</title></head><h1>Data Docs</h1>"
        "<p>Each table of the catalog, as Great Expectations checked it. "
        f"Every problem is listed in validation.json.<table>{''.join(rows)}</table></html>",
        encoding="utf-8",
    )


def _inert(text: str) -> str:
    """Data Docs put values into HTML and into `$` templates as they are."""
    return re.sub(r"\$", "&#36;", html.escape(text))


def _expectation(rule: Check) -> Any:
    from great_expectations.expectations import ExpectColumnValuesToBeBetween

    return ExpectColumnValuesToBeBetween(
        column=rule.column, min_value=rule.low, max_value=rule.high, meta={"check": rule.check}
    )


def _context(site: Path) -> Any:
    import great_expectations as gx
    from great_expectations.data_context.types import base

    store = {"class_name": "TupleFilesystemStoreBackend", "base_directory": str(site.resolve())}
    builder = {
        "class_name": "SiteBuilder",
        "show_how_to_buttons": False,
        "store_backend": store,
        "site_index_builder": {"class_name": "DefaultSiteIndexBuilder"},
    }
    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        data_docs_sites={"validation": builder},
        analytics_enabled=False,
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    return gx.get_context(project_config=config, mode="ephemeral")
