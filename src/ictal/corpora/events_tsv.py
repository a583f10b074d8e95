"""BIDS `_events.tsv` files, in SzCORE's dialect and MNE-BIDS's."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path

from ictal.core.files import write_text
from ictal.corpora.corpus import Label, Labels
from ictal.corpora.tables import read_table
from ictal.corpora.vocabulary import BACKGROUND

_COLUMNS = {
    "onset": ("onset",),
    "duration": ("duration",),
    "type": ("eventtype", "trialtype", "type", "label", "value"),
    "confidence": ("confidence",),
    "recordingDuration": ("recordingduration",),
}
_HEADER = "onset duration eventType confidence channels dateTime recordingDuration"


def read_events_tsv(path: Path) -> Labels:
    table = read_table(path, _COLUMNS, required=[["onset"], ["duration"], ["type"]])
    rows = [
        Label(
            row.seconds("onset"),
            # BIDS allows a marker with no duration. Validation refuses a seizure that has none.
            row.seconds("duration") if "duration" in row.cells else 0.0,
            row.text("type"),
            row.share("confidence"),
        )
        for row in table
        if "type" in row.cells or ("duration" in row.cells and row.seconds("duration"))
    ]
    stated = [row.seconds("recordingDuration") for row in table if "recordingDuration" in row.cells]
    if len(set(stated)) > 1:
        raise table[-1].error(f"recordingDuration is both {min(stated)} and {max(stated)}.")
    if not stated and [(row.onset_s, row.text) for row in rows] == [(0, BACKGROUND)]:
        stated = [rows[0].duration_s]
    return Labels(rows, stated[0] if stated else None)


def write_events_tsv(
    path: Path,
    events: Iterable[tuple[float, float, str, float | None]],
    duration_s: float,
    start: datetime | None,
    extra: Mapping[str, Sequence[str]] | None = None,
) -> None:
    """Write (onset, duration, type, confidence) events in SzCORE's format, then `extra` columns.

    One of those may be the format's own `channels`.
    """
    clock, extra = start.isoformat(" ", "seconds") if start else "n/a", dict(extra or {})
    channels = extra.pop("channels", ())
    lines = ["\t".join([*_HEADER.split(), *extra])]
    rows = list(events) or [(0.0, duration_s, BACKGROUND, None)]
    for at, (onset, duration, code, confidence) in enumerate(rows):
        sure = "n/a" if confidence is None else f"{confidence:.2f}"
        where = channels[at] if channels else "n/a"
        line = f"{onset:.2f}\t{duration:.2f}\t{code}\t{sure}\t{where}\t{clock}\t{duration_s:.2f}"
        lines.append("\t".join([line, *(own[at] if own else "n/a" for own in extra.values())]))
    write_text(path, "\n".join(lines) + "\n")


def bids_stem(path: Path) -> str:
    """Return a recording's name without its extension, and without a BIDS `_eeg` or `_ecg`."""
    return path.stem.removesuffix("_eeg").removesuffix("_ecg")
