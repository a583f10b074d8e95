"""Verdicts in other programs' formats: SzCORE's TSV, EDF+ annotations and CSV."""

import csv
import io
import re
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path

from ictal.api.viewer.stays import Part
from ictal.core.files import atomic
from ictal.core.messages import IctalError
from ictal.corpora.bids import bids_stem, write_events_tsv
from ictal.corpora.embedded import EXPORTED_VERDICTS
from ictal.corpora.vocabulary import BACKGROUND, IGNORED, is_seizure
from ictal.dataset.verdicts import Verdict, Verdicts

FORMATS = ("szcore", "edf", "csv")
_TABLE = "verdicts.csv"
_COLUMNS = "recording key onset duration verdict type reason note reader by model id"

Judged = Sequence[tuple[Part, Sequence[Verdict]]]


def judged_among(parts: Sequence[Part], verdicts: Verdicts) -> Judged:
    """Pair each recording that has verdicts with those that stand."""
    if not (found := [(part, own) for part in parts if (own := verdicts.of(part.key()))]):
        raise IctalError(f"{verdicts.folder} has no verdict on these recordings.")
    return found


def files_for(judged: Judged, kind: str, out: Path) -> list[Path]:
    """Name the files that `write` makes. They mirror the corpus's folders."""
    if kind == "csv":
        return [out / _TABLE]
    ending, several = {"szcore": "_events.tsv", "edf": EXPORTED_VERDICTS}[kind], _roots(judged) > 1
    folders = (out / (part.root.name * several) / Path(part.name).parent for part, _ in judged)
    stems = (bids_stem(Path(part.name)) for part, _ in judged)
    return [folder / f"{stem}{ending}" for folder, stem in zip(folders, stems, strict=True)]


def _roots(judged: Judged) -> int:
    return len({part.root for part, _ in judged})


def write(judged: Judged, kind: str, out: Path) -> list[Path]:
    """Write the verdicts in one of `FORMATS`, and return the files."""
    files = files_for(judged, kind, out)
    if kind == "csv":
        _write_table(judged, files[0])
    else:
        for (part, verdicts), file in zip(judged, files, strict=True):
            (_write_labels if kind == "szcore" else _write_annotations)(part, verdicts, file)
    if not (written := [file for file in files if file.is_file()]):
        raise IctalError(
            "Nothing is settled as seizure or background, so SzCORE's format has nothing to hold. "
            "EDF+ and CSV have every verdict."
        )
    return written


def archive(parts: Sequence[Part], verdicts: Verdicts, kind: str) -> tuple[str, bytes]:
    """Return the name and the content of a download: the table itself, or a zip of the files."""
    with tempfile.TemporaryDirectory() as scratch:
        files = write(judged_among(parts, verdicts), kind, Path(scratch))
        if kind == "csv":
            return _TABLE, files[0].read_bytes()
        with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as packed:
            for file in files:
                packed.write(file, file.relative_to(scratch))
    return f"verdicts-{kind}.zip", buffer.getvalue()


def _write_labels(part: Part, verdicts: Sequence[Verdict], file: Path) -> None:
    """Write the settled labels. If any time is ignored, `bckg` rows say what is background."""
    events = (settled := part.consensus(verdicts)).events()
    rows = [(e.onset_s, e.duration_s, e.type, None) for e in events if is_seizure(e.type)]
    if not rows or any(event.type == IGNORED for event in events):
        rows += [(low, high - low, BACKGROUND, None) for low, high in settled.background()]
    if rows:
        write_events_tsv(file, sorted(rows), part.end_s, part.recording.start)


def _write_annotations(part: Part, verdicts: Sequence[Verdict], file: Path) -> None:
    """Write an EDF+ file with no signal, which EDFbrowser and MNE lay over the recording."""
    import edfio

    def annotation(one: Verdict) -> edfio.EdfAnnotation:
        what = {"seizure": one.type, "rejected": f"rejected: {one.reason}"}.get(one.kind, one.kind)
        who = one.reader + ", a script" * (one.by == "script")
        # Control characters would end the text, and begin another annotation.
        text = re.sub(r"[\x00-\x1f\x7f]", " ", f"{what} ({who}) {one.note}").strip()
        return edfio.EdfAnnotation(one.span[0], round(one.span[1] - one.span[0], 6), text)

    start = part.recording.start
    edf = edfio.Edf(
        [],
        recording=edfio.Recording(startdate=start.date() if start and start.year < 2085 else None),
        starttime=start.time().replace(microsecond=0) if start else None,
        annotations=[*map(annotation, verdicts)],
    )
    with atomic(file) as draft:
        edf.write(draft)


def _write_table(judged: Judged, file: Path) -> None:
    def cell(text: str) -> str:
        """A spreadsheet runs a cell that starts like a formula, and some split at a semicolon."""
        return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", text)

    with (
        atomic(file) as draft,
        draft.open("w", encoding="utf-8-sig", errors="replace", newline="") as out,
    ):
        (table := csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)).writerow(_COLUMNS.split())
        for part, verdicts in judged:
            for one in sorted(verdicts, key=lambda one: one.span):
                (start_s, stop_s), code = one.span, one.type * (one.kind == "seizure")
                texts = one.kind, code, one.reason, one.note, one.reader, one.by, one.model, one.id
                place = cell(part.name), part.key(), start_s, round(stop_s - start_s, 6)
                table.writerow([*place, *map(cell, texts)])
