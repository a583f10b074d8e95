"""Model cards: written once for each version, and added to as it is evaluated again."""

import re
from collections.abc import Sequence

from ictal.core.files import read_text, write_text
from ictal.core.messages import say
from ictal.experiments.registry.history import Version
from ictal.experiments.registry.ledger import ModelRegistry
from ictal.report.markdown import text
from ictal.report.summary import evaluation_line, model_card
from ictal.scoring.results import Metrics
from ictal.scoring.tasks import TASKS

_HEADING = "## Later evaluations"


def write_cards(registry: ModelRegistry) -> None:
    """Write a model card for each version that has none and whose files are here."""
    for version in registry.history.versions:
        if not registry.card(version).is_file() and (run := registry.present(version)):
            title = f"{registry.task}@{version.full_name}"
            write_text(registry.card(version), model_card(title, run.results, run.experiment))


def add_evaluation(
    registry: ModelRegistry, version: Version, found: Metrics, cautions: Sequence[str] = ()
) -> None:
    """Add a line to a version's card, unless it is there. No other line is changed."""
    summary = evaluation_line(found, TASKS[registry.task].primary_metric)
    line = " ".join(["-", summary, *map(text, cautions)])
    with registry.locked():
        write_cards(registry)
        if not (file := registry.card(version)).is_file() or line in (card := read_text(file)):
            return
        if section := re.search(rf"(?m)^{_HEADING}\n+(- .*\n)*", card := card.rstrip("\n") + "\n"):
            card = f"{card[: section.end()]}{line}\n{card[section.end() :]}"
        else:
            card += f"\n{_HEADING}\n\n{line}\n"
        write_text(file, card)
    say(f"The card of {registry.history.describe(version)} has this evaluation now: {file.name}.")
