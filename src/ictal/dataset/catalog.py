"""The catalog: Parquet tables that describe recordings and point at the user's files."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ictal.core.cache import Cache
from ictal.core.digest import code_digest, digest, file_sha256
from ictal.core.files import atomic_folder, read_document, write_json
from ictal.core.messages import IctalError
from ictal.core.parallel import Compute
from ictal.corpora.corpus import Corpus, Entry, Event, Problem
from ictal.corpora.vocabulary import is_seizure
from ictal.dataset.records import Record, spans_of
from ictal.signals.channels import Channel, in_context
from ictal.signals.formats import open_recording
from ictal.signals.recording import Recording, Segment
from ictal.signals.timeline import Timeline

FORMAT = 1


def _columns(text: str = "", real: str = "", other: Mapping[str, str] = {}) -> dict[str, str]:
    return (
        dict.fromkeys(text.split(), "string") | dict.fromkeys(real.split(), "float64") | {**other}
    )


# A recording's id is `<corpus>/<path>` and a patient's is `<corpus>/<id>`, so corpora never clash.
SCHEMAS = {
    "corpora": _columns("corpus layout role", other={"simulated": "bool"}),
    "recordings": _columns("recording corpus patient part digest", "duration_s end_s"),
    "files": _columns("recording path sha256"),
    "segments": _columns("recording", "onset_s duration_s"),
    "channels": _columns(
        "recording label name kind unit", "sfreq std_uv typical_uv flat_share clipped_share"
    ),
    "events": _columns("recording type label", "onset_s duration_s"),
    "problems": _columns("recording check message severity"),
}


@dataclass(frozen=True)
class Catalog:
    """A recording whose file could not be read has no digest, and no channels or segments."""

    corpora: pd.DataFrame
    recordings: pd.DataFrame
    files: pd.DataFrame
    segments: pd.DataFrame
    channels: pd.DataFrame
    events: pd.DataFrame
    problems: pd.DataFrame

    @classmethod
    def from_rows(cls, rows: Mapping[str, Sequence[Mapping[str, Any]]]) -> Self:
        return cls(
            **{
                name: pd.DataFrame(list(rows.get(name, ())), columns=list(schema)).astype(schema)
                for name, schema in SCHEMAS.items()
            }
        )

    @classmethod
    def join(cls, catalogs: Sequence[Self]) -> Self:
        return cls(
            **{
                name: pd.concat([getattr(one, name) for one in catalogs], ignore_index=True)
                for name in SCHEMAS
            }
        )

    @classmethod
    def load(cls, folder: Path) -> Self:
        read_document(folder / "catalog.json", FORMAT)
        return cls(**{name: pd.read_parquet(folder / f"{name}.parquet") for name in SCHEMAS})

    def save(self, folder: Path) -> None:
        with atomic_folder(folder) as draft:
            write_json(draft / "catalog.json", {"format": FORMAT})
            for name in SCHEMAS:
                getattr(self, name).to_parquet(draft / f"{name}.parquet", index=False)

    def without(self, recordings: Collection[str]) -> Self:
        tables = {name: getattr(self, name) for name in SCHEMAS if name != "corpora"}
        kept = {
            n: t[~t["recording"].isin(recordings)].reset_index(drop=True) for n, t in tables.items()
        }
        return type(self)(corpora=self.corpora, **kept)

    def rows(self, table: str) -> dict[str, list[Any]]:
        """Group the rows of a table by recording."""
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
                channels=in_context(
                    [Channel.from_label(c.label, c.sfreq, c.unit) for c in channels[row.recording]]
                ),
                events=[
                    Event(e.onset_s, e.duration_s, e.type, e.label) for e in events[row.recording]
                ],
            )
            for row in rows
        ]


_BLOCK_VALUES = 2**22


def channel_statistics(recording: Recording) -> list[dict[str, Any]]:
    """Describe each channel.

    `typical_uv` is the median deviation within a second, over the seconds that are not flat, so
    neither drift nor a few artefacts move it.
    """
    picks_by_rate = defaultdict(list)
    for pick, channel in enumerate(recording.channels):
        picks_by_rate[channel.sfreq].append(pick)
    found: dict[int, dict[str, float]] = {}
    for picks in picks_by_rate.values():
        found |= dict(zip(picks, _statistics(recording, picks), strict=True))
    return [
        {key: getattr(channel, key) for key in ("label", "name", "kind", "unit", "sfreq")}
        | found[i]
        for i, channel in enumerate(recording.channels)
    ]


def _statistics(recording: Recording, picks: list[int]) -> list[dict[str, float]]:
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
    return [
        {
            "std_uv": float(std[i]),
            "typical_uv": float(np.median(row[row > 0])) if row.any() else 0.0,
            "flat_share": float(np.mean(row == 0)),
            "clipped_share": float(clipped[i] / count),
        }
        for i, row in enumerate(np.hstack(deviations))
    ]


_LENGTH_SLACK_S = 2


def ingest(
    name: str, role: str, root: Path, corpus: Corpus, compute: Compute, cache: Cache | None = None
) -> Catalog:
    """Read every signal of a corpus once. What cannot be read becomes a problem, not an error."""
    scans = compute.map(partial(_scan_cached, root, cache), corpus.entries, f"Reading {name}")
    rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
    rows["corpora"].append(
        {"corpus": name, "layout": corpus.layout, "role": role, "simulated": corpus.simulated}
    )
    problems = list(corpus.problems)
    for entry, scan in zip(corpus.entries, scans, strict=True):
        key = {"recording": f"{name}/{entry.path}"}
        about = {"corpus": name, "patient": f"{name}/{entry.patient}", "part": entry.part}
        rows["events"] += [key | event._asdict() for event in entry.events]
        if isinstance(scan, Problem):
            problems.append(scan)
            rows["recordings"].append(key | about)
            continue
        segments, end_s = scan["segments"], scan["end_s"]
        if scan["duration_s"] < end_s:  # With gaps, the last one may follow the last segment.
            end_s = max(end_s, entry.stated_duration_s or 0)
        elif abs((entry.stated_duration_s or end_s) - end_s) > _LENGTH_SLACK_S:
            message = f"it lasts {end_s:g} s, but its labels say {entry.stated_duration_s:g} s."
            problems.append(Problem(entry.path, "duration", message, "note"))
        recorded = Timeline(segments).recorded_s
        if lost := sum(
            is_seizure(e.type)
            and e.onset_s < end_s
            and e.duration_s > 0
            and not recorded(spans_of([e]))
            for e in entry.events
        ):
            message = f"{lost} seizures lie wholly in gaps, so they are neither learnt nor scored."
            problems.append(Problem(entry.path, "event in gap", message, "note"))
        size = {"duration_s": scan["duration_s"], "end_s": end_s}
        rows["recordings"].append(key | about | size | {"digest": digest(*scan["files"].values())})
        rows["files"] += [
            key | {"path": f"{name}/{p}", "sha256": h} for p, h in scan["files"].items()
        ]
        rows["segments"] += [key | {"onset_s": t, "duration_s": d} for t, d in segments]
        rows["channels"] += [key | channel for channel in scan["channels"]]
        problems += [Problem(entry.path, "format", f"{note}.", "note") for note in scan["notes"]]
    rows["problems"] = [
        # The catalog must not depend on where the corpus lies.
        problem._asdict()
        | {"recording": f"{name}/{problem.path}".rstrip("/")}
        | {"message": _relative(problem, root).replace("corpora.<name>.", f"corpora.{name}.")}
        for problem in problems
    ]
    return Catalog.from_rows(rows)


def _relative(problem: Problem, root: Path) -> str:
    message = (
        problem.message.replace(str(root / problem.path), "it") if problem.path else problem.message
    )
    return message.replace(str(root / "_")[:-1], "")


def _scan_cached(root: Path, cache: Cache | None, entry: Entry) -> dict[str, Any] | Problem:
    paths = entry.paths
    if not (root / entry.path).is_file():
        message = "it is named by the labels, but the file is missing. Add it, or mend the name."
        return Problem(entry.path, "missing file", message)
    try:
        if cache is None:
            return _scan(root, paths)
        stats = [(root / path).stat() for path in _with_side_files(root, paths)]
        stamps = [(s.st_size, s.st_mtime_ns, s.st_ctime_ns, s.st_ino) for s in stats]
        key = digest(paths, stamps, code_digest("signals", "dataset"))
        folder = cache.get(
            "scans", key, lambda new: write_json(new / "scan.json", _scan(root, paths))
        )
        return json.loads((folder / "scan.json").read_bytes())
    except IctalError as error:
        return Problem(entry.path, "unreadable", str(error))


def _with_side_files(root: Path, paths: list[str]) -> list[str]:
    """Add the files that hold the samples, where the one that is opened is only a header."""
    headers = [Path(path) for path in paths if Path(path).suffix.lower() not in (".edf", ".bdf")]
    sides = [p.with_name(name) for p in headers for name in open_recording(root / p).side_files]
    return paths + [side.as_posix() for side in sides]


def _scan(root: Path, paths: list[str]) -> dict[str, Any]:
    recording = open_recording(*(root / path for path in paths))
    return {
        "files": {path: file_sha256(root / path) for path in _with_side_files(root, paths)},
        "duration_s": recording.duration_s,
        "end_s": recording.end_s,
        "segments": recording.segments,
        "channels": channel_statistics(recording),
        "notes": recording.notes,
    }
