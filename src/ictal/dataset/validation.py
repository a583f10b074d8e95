"""Validating a catalog: stop, or set failing recordings aside and count the loss."""

from functools import partial
from pathlib import Path
from typing import Any

from ictal.core.errors import IctalError, counted, some
from ictal.core.files import write_json
from ictal.core.progress import say
from ictal.corpora.corpus import Problem
from ictal.dataset.catalog import Catalog
from ictal.dataset.expectations import run_suite
from ictal.dataset.record import totals
from ictal.dataset.rules import Validation, problems

FORMAT = 1
_SHOWN = 30


def validate(catalog: Catalog, limits: Validation, report: Path, docs: Path) -> Catalog:
    """Return the catalog of accepted recordings. The report and Data Docs are always written."""
    found = problems(catalog, limits, partial(run_suite, docs))
    errors = [problem for problem in found if problem.severity == "error"]
    accepted = catalog.without({problem.path for problem in errors})
    lost = _loss(catalog, accepted)
    write_json(
        report,
        {
            "format": FORMAT,
            "corpora": catalog.corpora.to_dict("records"),
            "accepted": totals(accepted.records()),
            "set_aside": lost,
            "problems": [problem._asdict() for problem in found],
        },
    )
    where = f"The full list is in {report}, and the Data Docs in {docs / 'index.html'}."
    cost = (
        f"{counted(lost['recordings'], 'recording')}, {lost['duration_s'] / 3600:.2f} h and "
        f"{counted(lost['seizures'], 'seizure')}"
    )
    emptied = set(catalog.corpora["corpus"]) - set(accepted.recordings["corpus"])
    if emptied or (errors and limits.on_failure == "stop"):
        advice = (
            f"No recording of {some(sorted(emptied))} passes."
            if emptied
            else f"To go on without {cost}, set validation.on_failure to set-aside in params.yaml."
        )
        raise IctalError(f"the data failed validation.\n{_listing(errors)}\n{where}\n{advice}")
    if errors:
        say(f"Set aside {cost}:\n{_listing(errors)}")
    if found:
        say(f"Validation has {counted(len(found) - len(errors), 'note')}. {where}")
    return accepted


def _listing(errors: list[Problem]) -> str:
    return "  " + some((f"{error.path}: {error.message}" for error in errors), _SHOWN, "\n  ")


def _loss(catalog: Catalog, accepted: Catalog) -> dict[str, Any]:
    lost = catalog.without(set(accepted.recordings["recording"]))
    return {
        "recordings": len(lost.recordings),
        "duration_s": float(lost.recordings["duration_s"].sum()),
        "seizures": int(lost.events["type"].str.startswith("sz").sum()),
    }
