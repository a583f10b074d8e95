"""What a run of `ictal detect` has finished, so that it can resume if it is stopped."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ictal.core.digest import digest, stamp_of

FORMAT = 1
_FILE = ".ictal-detect.jsonl"


class Finished(NamedTuple):
    """What is reported of a recording whose outputs are written."""

    events: int
    warnings: list[str]


def stamps(files: Sequence[Path]) -> list[tuple[str, tuple[int, ...] | None]]:
    """Return what changes whenever one of some files does."""
    return [(str(file), stamp_of(file) if file.exists() else None) for file in files]


class Journal:
    """A line in the output folder for each finished recording, until the run ends.

    A line counts only while the outputs, and all that the `key` digests, are as they were.
    """

    def __init__(self, folder: Path) -> None:
        self._file, self._known = folder / _FILE, dict[str, Finished]()
        for line in self._file.read_bytes().splitlines() if self._file.is_file() else ():
            with suppress(ValueError, TypeError, KeyError):  # A kill may have cut the line short.
                if (entry := json.loads(line))["format"] == FORMAT:
                    self._known[entry["key"]] = Finished(entry["events"], entry["warnings"])

    def find(self, key: str, outputs: Sequence[Path]) -> Finished | None:
        return self._known.get(digest(key, stamps(outputs)))

    def add(self, key: str, outputs: Sequence[Path], finished: Finished) -> None:
        entry = {"format": FORMAT, "key": digest(key, stamps(outputs)), **finished._asdict()}
        with self._file.open("a", encoding="ascii") as file:
            file.write(f"\n{json.dumps(entry)}")

    def discard(self) -> None:
        self._file.unlink(missing_ok=True)
