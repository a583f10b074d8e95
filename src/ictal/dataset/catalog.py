"""The catalog: Parquet tables that describe recordings and point at the user's files.

`ingest` builds a corpus's `Catalog`. It reads every signal once, for content hashes and channel
statistics, and never copies or changes one.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd

from ictal.core.cache import Cache
from ictal.core.digest import code_digest, digest, file_sha256, stamp_of
from ictal.core.files import atomic_folder, read_document, write_json
from ictal.core.messages import IctalError
from ictal.core.parallel import Compute
from ictal.corpora.corpus import Corpus, Entry, Event, Problem, Role
from ictal.corpora.vocabulary import is_seizure
from ictal.dataset.records import Record, Review, spans_of
from ictal.dataset.statistics import ChannelStatistics, channel_of, channel_statistics
from ictal.signals.channels import Channel, microvolts_per
from ictal.signals.formats import EDF_SUFFIXES, open_recording
from ictal.signals.recording import Segment
from ictal.signals.timeline import Timeline

_FORMAT = 2
_DURATION_TOLERANCE_S = 2  # How far the labels' stated duration may be from the signal's.

# Each table's columns and their types. Times are in seconds from the recording's start.
_TEXT, _REAL = "string", "float64"
_EVENTS = dict.fromkeys(("recording", "type", "label"), _TEXT)
_EVENTS |= dict.fromkeys(("onset_s", "duration_s"), _REAL)
_SCHEMAS = {
    "corpora": {"corpus": _TEXT, "layout": _TEXT, "role": _TEXT, "simulated": "bool"},
    "recordings": {
        **dict.fromkeys(("recording", "corpus", "patient", "part", "digest"), _TEXT),
        **dict.fromkeys(("duration_s", "end_s"), _REAL),
    },
    "files": dict.fromkeys(("recording", "path", "sha256"), _TEXT),
    "segments": {"recording": _TEXT, "onset_s": _REAL, "duration_s": _REAL},
    "channels": {
        **dict.fromkeys(("recording", "label", "name", "kind", "unit", "leads", "excluded"), _TEXT),
        **dict.fromkeys(("sfreq", "std_uv", "typical_uv", "flat_share", "clipped_share"), _REAL),
        "step_uv": _REAL,
    },
    "events": _EVENTS,
    "spans": _EVENTS,  # The parts of each seizure that changes its type.
    "problems": dict.fromkeys(("recording", "check", "message", "severity"), _TEXT),
    # Where verdicts were laid over the labels: a row is a source of them, or a rejected event.
    "reviews": {
        **dict.fromkeys(("recording", "model", "by"), _TEXT),
        **dict.fromkeys(("start_s", "stop_s"), _REAL),
    },
}

Row = tuple[str | float | None, ...]
"""A row of a table, with its values in the order of the columns in `_SCHEMAS`."""


def table_of(name: str, rows: Sequence[Row]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(_SCHEMAS[name])).astype(_SCHEMAS[name])


@dataclass(frozen=True)
class Catalog:
    """The tables that describe one or more corpora. `_SCHEMAS` lists their columns.

    A recording's id is `<corpus>/<path>` and a patient's is `<corpus>/<id>`, so ids from different
    corpora never collide. A recording that could not be read has a row in `recordings` with no
    digest, and no files, segments or channels.
    """

    corpora: pd.DataFrame
    recordings: pd.DataFrame
    files: pd.DataFrame
    segments: pd.DataFrame
    channels: pd.DataFrame
    events: pd.DataFrame
    spans: pd.DataFrame
    problems: pd.DataFrame
    reviews: pd.DataFrame
    """It is stored only if it has rows."""

    @classmethod
    def join(cls, catalogs: Sequence[Self]) -> Self:
        """Concatenate the catalogs of several corpora."""
        return cls(
            **{
                name: pd.concat([getattr(one, name) for one in catalogs], ignore_index=True)
                for name in _SCHEMAS
            }
        )

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Read the catalog that `save` wrote to `folder`."""
        is_first = read_document(folder / "catalog.json", _FORMAT)["format"] == 1
        names = [name for name in _SCHEMAS if not (is_first and name == "spans")]
        names = [n for n in names if n != "reviews" or (folder / "reviews.parquet").is_file()]
        tables = {name: pd.read_parquet(folder / f"{name}.parquet") for name in names}
        tables.setdefault("reviews", table_of("reviews", []))
        return cls(**(_from_format_1(tables) if is_first else tables))

    def save(self, folder: Path) -> None:
        """Replace `folder` with one Parquet file for each table, and `catalog.json`."""
        with atomic_folder(folder) as draft:
            write_json(draft / "catalog.json", {"format": _FORMAT})
            for name in (name for name in _SCHEMAS if name != "reviews" or len(self.reviews)):
                getattr(self, name).to_parquet(draft / f"{name}.parquet", index=False)

    def adding(self, tables: Mapping[str, pd.DataFrame]) -> Self:
        """Return a catalog with further rows in some of its tables."""
        joined = {n: pd.concat([getattr(self, n), t], ignore_index=True) for n, t in tables.items()}
        return replace(self, **joined)

    def without(self, recordings: Collection[str]) -> Self:
        """Return a catalog without the recordings that have these ids."""
        tables = {name: getattr(self, name) for name in _SCHEMAS if name != "corpora"}
        kept = {
            n: t[~t["recording"].isin(recordings)].reset_index(drop=True) for n, t in tables.items()
        }
        return type(self)(corpora=self.corpora, **kept)

    def rows(self, table: str) -> dict[str, list[Any]]:
        """Return a table's rows as named tuples, by recording id. An absent id gives no rows."""
        grouped = defaultdict(list)
        for row in getattr(self, table).itertuples(index=False):
            grouped[row.recording].append(row)
        return grouped

    def records(self) -> list[Record]:
        """Return the readable recordings, in order of id."""
        files, segments, channels, events, spans, reviews = map(
            self.rows, ("files", "segments", "channels", "events", "spans", "reviews")
        )
        table = self.recordings.dropna(subset="digest").merge(self.corpora, on="corpus")
        rows: Iterable[Any] = table.sort_values("recording").itertuples()
        return [
            Record(
                id=row.recording,
                corpus=row.corpus,
                patient=row.patient,
                part="test" if row.role == "test" else None if pd.isna(row.part) else row.part,
                simulated=row.simulated,
                digest=row.digest,
                files={file.path: file.sha256 for file in files[row.recording]},
                segments=[Segment(s.onset_s, s.duration_s) for s in segments[row.recording]],
                channels=[channel_of(channel) for channel in channels[row.recording]],
                events=_as_events(events[row.recording]),
                background=row.role == "background",
                spans=_as_events(spans[row.recording]),
                review=_as_review(reviews[row.recording]),
            )
            for row in rows
        ]


def _as_events(rows: Iterable[Any]) -> list[Event]:
    return [Event(row.onset_s, row.duration_s, row.type, row.label) for row in rows]


def _as_review(rows: Sequence[Any]) -> Review | None:
    sources = [(row.model, row.by) for row in rows if row.by]
    return Review(sources, [(r.start_s, r.stop_s) for r in rows if not r.by]) if rows else None


def _from_format_1(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Add what format 1 lacks. There, a channel's inputs are always those that its label names."""
    leads = [Channel.from_label(label, 1).leads for label in tables["channels"]["label"]]
    channels = tables["channels"].assign(
        leads=[" ".join(own or ()) for own in leads], excluded="", step_uv=0.0
    )
    schema = _SCHEMAS["channels"]
    return tables | {
        "channels": channels[list(schema)].astype(schema),
        "spans": tables["events"][:0],
    }


class _Scan(NamedTuple):
    """What one pass over a recording's signal files finds. It does not depend on the labels."""

    files: dict[str, str]
    """The SHA-256 of each file, by its path within the corpus."""
    digest: str
    """Of the files, and of the channels too if they are not as the files have them."""
    duration_s: float
    end_s: float
    segments: Sequence[Segment]
    channels: Sequence[ChannelStatistics]
    notes: Sequence[str]

    def save(self, path: Path) -> None:
        write_json(path, self._asdict() | {"channels": [c._asdict() for c in self.channels]})

    @classmethod
    def load(cls, path: Path) -> Self:
        stored = json.loads(path.read_bytes())
        stored["segments"] = [Segment(*segment) for segment in stored["segments"]]
        stored["channels"] = [ChannelStatistics(**channel) for channel in stored["channels"]]
        return cls(**stored)


def ingest(
    name: str, role: Role, root: Path, corpus: Corpus, compute: Compute, cache: Cache | None = None
) -> Catalog:
    """Build the catalog of one corpus, reading each of its signal files once.

    A file that cannot be read raises no error. It becomes a row of `problems`, for validation.

    Parameters
    ----------
    name, role
        The corpus's name in params, and its role there.
    root, corpus
        The corpus's folder, and what `read_corpus` found in it.
    cache
        If given, a file that has not changed since an earlier call is not read again.
    """
    scans = compute.map(partial(_scan_cached, root, cache), corpus.entries, f"Reading {name}")
    rows: dict[str, list[Row]] = {table: [] for table in _SCHEMAS}
    rows["corpora"].append((name, corpus.layout, role, corpus.simulated))
    problems = list(corpus.problems) if role != "background" else _as_background(corpus)
    for entry, scan in zip(corpus.entries, scans, strict=True):
        recording = f"{name}/{entry.path}"
        identity = (recording, name, f"{name}/{entry.patient}", entry.part)
        for table, own in (("events", entry.events), ("spans", entry.spans)):
            rows[table] += [(recording, e.type, e.label, e.onset_s, e.duration_s) for e in own]
        if isinstance(scan, Problem):
            problems.append(scan)
            rows["recordings"].append((*identity, None, None, None))
            continue
        rows["recordings"].append((*identity, scan.digest, scan.duration_s, _end_s(entry, scan)))
        rows["files"] += [(recording, f"{name}/{path}", sha) for path, sha in scan.files.items()]
        rows["segments"] += [(recording, *segment) for segment in scan.segments]
        rows["channels"] += [(recording, *channel) for channel in scan.channels]
        problems += _notes(entry, scan)
    for problem in problems:
        message = _without_root(problem, root).replace("corpora.<name>.", f"corpora.{name}.")
        recording = f"{name}/{problem.path}".rstrip("/")
        rows["problems"].append((recording, problem.check, message, problem.severity))
    return Catalog(**{table: table_of(table, own) for table, own in rows.items()})


def _as_background(corpus: Corpus) -> list[Problem]:
    """Return the problems of a corpus that should have no seizures."""
    message = (
        "it has a labelled seizure, but its corpus has the role background, where every alarm "
        "counts as false. Set corpora.<name>.role to train, or move the recording out."
    )
    ictal = [entry for entry in corpus.entries if any(is_seizure(e.type) for e in entry.events)]
    kept = [problem for problem in corpus.problems if problem.check != "no seizures"]
    return kept + [Problem(entry.path, "background", message) for entry in ictal]


def _end_s(entry: Entry, scan: _Scan) -> float:
    """Return a recording's end. One with gaps may also end in a gap, which only its labels show."""
    has_gaps = scan.duration_s < scan.end_s
    return max(scan.end_s, entry.stated_duration_s or 0) if has_gaps else scan.end_s


def _notes(entry: Entry, scan: _Scan) -> Iterator[Problem]:
    """Yield a note for each mismatch between labels and signal, and each oddity of the file."""
    end_s, has_gaps = _end_s(entry, scan), scan.duration_s < scan.end_s
    if not has_gaps and abs((entry.stated_duration_s or end_s) - end_s) > _DURATION_TOLERANCE_S:
        message = f"it lasts {end_s:g} s, but its labels say {entry.stated_duration_s:g} s."
        yield Problem(entry.path, "duration", message, "note")
    recorded_s = Timeline(scan.segments).recorded_s
    if lost := sum(
        is_seizure(e.type)
        and e.onset_s < end_s
        and e.duration_s > 0
        and not recorded_s(spans_of([e]))
        for e in entry.events
    ):
        message = f"{lost} seizures lie wholly in gaps, so they are neither learnt nor scored."
        yield Problem(entry.path, "event in gap", message, "note")
    for note in scan.notes:
        yield Problem(entry.path, "format", f"{note}.", "note")


def _without_root(problem: Problem, root: Path) -> str:
    """Return the message without absolute paths, so that moving a corpus changes no catalog."""
    message = (
        problem.message.replace(str(root / problem.path), "it") if problem.path else problem.message
    )
    return message.replace(str(root / "_")[:-1], "")


def _scan_cached(root: Path, cache: Cache | None, entry: Entry) -> _Scan | Problem:
    if not (root / entry.path).exists():
        message = "it is named by the labels, but the file is missing. Add it, or mend the name."
        if (root / entry.path).is_symlink():
            message = (
                "it is a link to a file that is not there. Fetch it, as with `datalad get` or "
                "`dvc pull`, or mend the link."
            )
        return Problem(entry.path, "missing file", message)
    try:
        paths = with_side_files(root, entry.paths)
        if cache is None:
            return _scan(root, entry, paths)
        stamps = [stamp_of(root / path) for path in paths]
        key = digest(paths, stamps, repr(entry.corrections), code_digest(__name__))
        folder = cache.get(
            "scans", key, lambda new: _scan(root, entry, paths).save(new / "scan.json")
        )
        return _Scan.load(folder / "scan.json")
    except IctalError as error:
        return Problem(entry.path, "unreadable", str(error))


def _scan(root: Path, entry: Entry, paths: list[str]) -> _Scan:
    as_stored = open_recording(*(root / path for path in entry.paths))
    recording = entry.corrections.applied_to(as_stored)
    files = {path: file_sha256(root / path) for path in paths}
    return _Scan(
        files=files,
        digest=digest(
            *files.values(), *[_described(recording.channels)] * (recording is not as_stored)
        ),
        duration_s=recording.duration_s,
        end_s=recording.end_s,
        segments=recording.segments,
        channels=channel_statistics(recording),
        notes=recording.notes,
    )


def _described(channels: Iterable[Channel]) -> list[tuple[object, ...]]:
    return [(c.name, c.kind, c.leads, microvolts_per(c.unit)) for c in channels]


def with_side_files(root: Path, paths: list[str]) -> list[str]:
    """List a recording's files, with those that hold a header's samples, such as a `.eeg`."""
    headers = [Path(path) for path in paths if Path(path).suffix.lower() not in EDF_SUFFIXES]
    sides = [p.parent / name for p in headers for name in open_recording(root / p).side_files]
    if missing := [path for path in paths if not (root / path).exists()]:
        raise IctalError(f"{root / missing[0]} is a link to a file that is not there. Fetch it.")
    return [path for path in paths if (root / path).is_file()] + [s.as_posix() for s in sides]
