"""The rules as a Great Expectations suite, with its Data Docs."""

import html
import re
from pathlib import Path
from typing import Any

import pandas as pd

from ictal.core.files import atomic_folder
from ictal.dataset.rules import Rule

# Each page would fetch this with a time stamp, and so report that it was opened.
_REMOTE_LOGO = re.compile(rb"https://great-expectations-web-assets[^'\"]*")


def run_suite(docs: Path, rules: list[Rule], tables: dict[str, pd.DataFrame]) -> list[list[int]]:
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
        for page in (*site.rglob("*.html"), *site.rglob("*.css")):
            page.write_bytes(_REMOTE_LOGO.sub(b"data:,", page.read_bytes()))
    return [failing.get(rule.check, []) for rule in rules]


def _inert(text: str) -> str:
    """Data Docs put values into HTML and into `$` templates as they are."""
    return re.sub(r"\$", "&#36;", html.escape(text))


def _expectation(rule: Rule) -> Any:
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
