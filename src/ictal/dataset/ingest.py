"""Turning a corpus into a catalog."""

import json
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

from ictal.core.cache import Cache
from ictal.core.compute import Compute
from ictal.core.digest import code_digest, digest, file_sha256
from ictal.core.errors import IctalError
from ictal.core.files import write_json
from ictal.corpora.corpus import Corpus, Entry, Problem
from ictal.corpora.vocabulary import is_seizure
from ictal.dataset.catalog import Catalog
from ictal.dataset.record import spans_of
from ictal.dataset.statistics import channel_statistics
from ictal.signals.formats import open_recording
from ictal.signals.timeline import Timeline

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
