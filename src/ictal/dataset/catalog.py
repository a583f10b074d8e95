"""The catalog: Parquet tables that describe recordings and point at the user's files.

`ingest` builds a corpus's `Catalog`. It reads every signal once, for content hashes and channel
statistics, and never copies or changes one.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ictal.core.cache import Cache
from ictal.core.digest import code_digest, digest, file_sha256
from ictal.core.files import atomic_folder, read_document, write_json
from ictal.core.messages import IctalError
from ictal.core.parallel import Compute
from ictal.corpora.corpus import Corpus, Entry, Event, Problem, Role
from ictal.corpora.vocabulary import is_seizure
from ictal.dataset.records import Record, spans_of
from ictal.signals.channels import Channel, identify_ecg_leads
from ictal.signals.formats import open_recording
from ictal.signals.recording import Recording, Segment
from ictal.signals.timeline import Timeline

_FORMAT = 1
_BLOCK_VALUES = 2**22  # How many samples, over all channels, are read at a time.
_DURATION_TOLERANCE_S = 2  # How far the labels' stated duration may be from the signal's.

# Each table's columns and their types. Times are in seconds from the recording's start.
_TEXT, _REAL = "string", "float64"
_SCHEMAS = {
    "corpora": {"corpus": _TEXT, "layout": _TEXT, "role": _TEXT, "simulated": "bool"},
    "recordings": {
        **dict.fromkeys(("recording", "corpus", "patient", "part", "digest"), _TEXT),
        **dict.fromkeys(("duration_s", "end_s"), _REAL),
    },
    "files": dict.fromkeys(("recording", "path", "sha256"), _TEXT),
    "segments": {"recording": _TEXT, "onset_s": _REAL, "duration_s": _REAL},
    "channels": {
        **dict.fromkeys(("recording", "label", "name", "kind", "unit"), _TEXT),
        **dict.fromkeys(("sfreq", "std_uv", "typical_uv", "flat_share", "clipped_share"), _REAL),
    },
    "events": {
        **dict.fromkeys(("recording", "type", "label"), _TEXT),
        **dict.fromkeys(("onset_s", "duration_s"), _REAL),
    },
    "problems": dict.fromkeys(("recording", "check", "message", "severity"), _TEXT),
}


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
    problems: pd.DataFrame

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
        read_document(folder / "catalog.json", _FORMAT)
        return cls(**{name: pd.read_parquet(folder / f"{name}.parquet") for name in _SCHEMAS})

    def save(self, folder: Path) -> None:
        """Replace `folder` with one Parquet file for each table, and `catalog.json`."""
        with atomic_folder(folder) as draft:
            write_json(draft / "catalog.json", {"format": _FORMAT})
            for name in _SCHEMAS:
                getattr(self, name).to_parquet(draft / f"{name}.parquet", index=False)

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
        files, segments, channels, events = map(
            self.rows, ("files", "segments", "channels", "events")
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
                channels=identify_ecg_leads(
                    [Channel.from_label(c.label, c.sfreq, c.unit) for c in channels[row.recording]]
                ),
                events=[
                    Event(e.onset_s, e.duration_s, e.type, e.label) for e in events[row.recording]
                ],
                background=row.role == "background",
            )
            for row in rows
        ]


class ChannelStatistics(NamedTuple):
    """One channel and the statistics of its signal: the columns of the `channels` table."""

    label: str
    name: str
    kind: str
    unit: str
    sfreq: float
    std_uv: float
    """The standard deviation over the whole recording."""
    typical_uv: float
    """The median of the standard deviations within each second, leaving out flat seconds. Unlike
    `std_uv`, it is robust to drift and to a few artefacts."""
    flat_share: float
    """The fraction of seconds in which the signal is constant."""
    clipped_share: float
    """The fraction of samples at the limits of what the file can store."""


class _Scan(NamedTuple):
    """What one pass over a recording's signal files finds. It does not depend on the labels."""

    files: dict[str, str]
    """The SHA-256 of each file, by its path within the corpus."""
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
    # The values of each row are in the order of its table's columns in `_SCHEMAS`.
    rows: dict[str, list[tuple[str | float | None, ...]]] = {table: [] for table in _SCHEMAS}
    rows["corpora"].append((name, corpus.layout, role, corpus.simulated))
    problems = list(corpus.problems) if role != "background" else _as_background(corpus)
    for entry, scan in zip(corpus.entries, scans, strict=True):
        recording = f"{name}/{entry.path}"
        identity = (recording, name, f"{name}/{entry.patient}", entry.part)
        rows["events"] += [
            (recording, e.type, e.label, e.onset_s, e.duration_s) for e in entry.events
        ]
        if isinstance(scan, Problem):
            problems.append(scan)
            rows["recordings"].append((*identity, None, None, None))
            continue
        content = digest(*scan.files.values())
        rows["recordings"].append((*identity, content, scan.duration_s, _end_s(entry, scan)))
        rows["files"] += [(recording, f"{name}/{path}", sha) for path, sha in scan.files.items()]
        rows["segments"] += [(recording, *segment) for segment in scan.segments]
        rows["channels"] += [(recording, *channel) for channel in scan.channels]
        problems += _notes(entry, scan)
    for problem in problems:
        message = _without_root(problem, root).replace("corpora.<name>.", f"corpora.{name}.")
        recording = f"{name}/{problem.path}".rstrip("/")
        rows["problems"].append((recording, problem.check, message, problem.severity))
    return Catalog(
        **{
            table: pd.DataFrame(rows[table], columns=list(schema)).astype(schema)
            for table, schema in _SCHEMAS.items()
        }
    )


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
    paths = entry.paths
    if not (root / entry.path).is_file():
        message = "it is named by the labels, but the file is missing. Add it, or mend the name."
        return Problem(entry.path, "missing file", message)
    try:
        if cache is None:
            return _scan(root, paths)
        stats = [(root / path).stat() for path in _with_side_files(root, paths)]
        stamps = [(s.st_size, s.st_mtime_ns, s.st_ctime_ns, s.st_ino) for s in stats]
        code = code_digest(__name__)
        key = digest(paths, stamps, code)
        folder = cache.get("scans", key, lambda new: _scan(root, paths).save(new / "scan.json"))
        return _Scan.load(folder / "scan.json")
    except IctalError as error:
        return Problem(entry.path, "unreadable", str(error))


def _scan(root: Path, paths: list[str]) -> _Scan:
    recording = open_recording(*(root / path for path in paths))
    return _Scan(
        files={path: file_sha256(root / path) for path in _with_side_files(root, paths)},
        duration_s=recording.duration_s,
        end_s=recording.end_s,
        segments=recording.segments,
        channels=channel_statistics(recording),
        notes=recording.notes,
    )


def _with_side_files(root: Path, paths: list[str]) -> list[str]:
    """Add the files that hold the samples of a header file, such as a `.vhdr`'s `.eeg`."""
    headers = [Path(path) for path in paths if Path(path).suffix.lower() not in (".edf", ".bdf")]
    sides = [p.with_name(name) for p in headers for name in open_recording(root / p).side_files]
    return paths + [side.as_posix() for side in sides]


def channel_statistics(recording: Recording) -> list[ChannelStatistics]:
    """Compute each channel's statistics, in blocks, so that the signal is never all in memory."""
    picks_by_rate = defaultdict(list)
    for pick, channel in enumerate(recording.channels):
        picks_by_rate[channel.sfreq].append(pick)
    found: dict[int, ChannelStatistics] = {}
    for picks in picks_by_rate.values():
        found |= dict(zip(picks, _statistics_at_one_rate(recording, picks), strict=True))
    return [found[pick] for pick in range(len(recording.channels))]


def _statistics_at_one_rate(recording: Recording, picks: list[int]) -> list[ChannelStatistics]:
    second = max(2, round(recording.channels[picks[0]].sfreq))
    block = second * max(1, _BLOCK_VALUES // (second * len(picks)))
    low, high = np.array([recording.clip_limits_uv(pick) for pick in picks]).T[..., None]
    count, origin, deviations = 0, None, []
    total, squares, clipped = np.zeros((3, len(picks)))
    for segment in range(len(recording.segments)):
        length = recording.n_samples(picks[0], segment)
        for start in range(0, length, block):
            signal = recording.read(picks, segment, start, min(start + block, length))
            if not np.isfinite(signal).all():
                raise IctalError(f"{recording.name} holds samples that are NaN or infinite.")
            clipped += np.count_nonzero((signal <= low) | (signal >= high), axis=1)
            origin = signal[:, :1].astype(float) if origin is None else origin
            centred = signal - origin
            count += signal.shape[1]
            total += centred.sum(axis=1)
            squares += np.einsum("ct,ct->c", centred, centred)
            width = min(second, signal.shape[1])
            seconds = signal[:, : signal.shape[1] // width * width].reshape(len(picks), -1, width)
            deviations.append((seconds - seconds[..., :1]).std(axis=2))
    std = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
    channels = [recording.channels[pick] for pick in picks]
    return [
        ChannelStatistics(
            label=channel.label,
            name=channel.name,
            kind=channel.kind,
            unit=channel.unit,
            sfreq=channel.sfreq,
            std_uv=float(std[i]),
            typical_uv=float(np.median(row[row > 0])) if row.any() else 0.0,
            flat_share=float(np.mean(row == 0)),
            clipped_share=float(clipped[i] / count),
        )
        for i, (channel, row) in enumerate(zip(channels, np.hstack(deviations), strict=True))
    ]
