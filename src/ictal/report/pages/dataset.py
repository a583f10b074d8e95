"""The report's last question: on what data?"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ictal.core.errors import counted
from ictal.dataset.record import Record, corpus_names, totals
from ictal.dataset.splits import Split
from ictal.report.markdown import table, text
from ictal.report.pages.layout import Block, Folded

_MOST_PROBLEMS = 500


def dataset_blocks(
    records: Sequence[Record],
    split: Split,
    validation: Mapping[str, Any],
    folds: Mapping[str, Sequence[Mapping[str, Any]]],
) -> Iterator[Block]:
    """`folds` are those that each model was scored in."""
    rows = [
        [use, *_counts([record for record in part if record.corpus == corpus])]
        for use, part in zip(("Cross-validation", "Test"), split.divide(records), strict=True)
        for corpus in sorted({record.corpus for record in part})
    ]
    yield table(["Use", "Corpus", "Patients", "Recordings", "Hours", "Seizures"], rows)
    yield from _validation(validation)
    yield "### Splits"
    yield text(
        f"{len(split.folds)} folds by patient. In these, a model is scored on patients that it was "
        "not trained on, and others are held out for early stopping and the threshold. "
        f"Test patients: {', '.join(split.test) or 'none'} ({split.test_source})."
    )
    rows = [
        [number, len(fold.fit), ", ".join(fold.holdout), ", ".join(fold.scored)]
        for number, fold in enumerate(split.folds, start=1)
    ]
    yield table(["Fold", "Patients trained on", "Held out", "Scored"], rows)
    for name, own in folds.items():
        if [fold["patients"] for fold in own] != [sorted(fold.scored) for fold in split.folds]:
            rows = [[number, ", ".join(f["patients"])] for number, f in enumerate(own, start=1)]
            yield Folded(f"{name} has folds of its own", [table(["Fold", "Scored"], rows)])


def _counts(records: Sequence[Record]) -> list[object]:
    sums = totals(records)
    hours = f"{sums['duration_s'] / 3600:.1f}"
    return [corpus_names(records), sums["patients"], sums["recordings"], hours, sums["seizures"]]


def _validation(report: Mapping[str, Any]) -> Iterator[Block]:
    lost, problems = report["set_aside"], report["problems"]
    yield (
        f"Validation set aside {counted(lost['recordings'], 'recording')}, with "
        f"{lost['duration_s'] / 3600:.2f} h and {counted(lost['seizures'], 'seizure')}."
    )
    for severity, noun in (("error", "reason"), ("note", "note")):
        rows = [[one["path"], one["message"]] for one in problems if one["severity"] == severity]
        more = "The rest are in reports/validation.json." * (len(rows) > _MOST_PROBLEMS)
        if rows:
            listing = table(["File", "What was found"], rows[:_MOST_PROBLEMS])
            yield Folded(f"Its {counted(len(rows), noun)}", [listing, more])
