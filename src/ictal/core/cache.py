"""A store of expensive results, keyed by a digest of what made them."""

import json
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ictal.core.files import scratch_in

_SIZES = ".sizes.json"


@dataclass(frozen=True)
class Cache:
    """Folders named `<root>/<kind>/<key>`. One that is incomplete counts as absent."""

    root: Path

    def path(self, kind: str, key: str) -> Path:
        return self.root / kind / key

    def has(self, kind: str, key: str) -> bool:
        """Whether the entry's files are all there at their full size. It then counts as used."""
        entry = self.path(kind, key)
        try:
            sizes = json.loads((entry / _SIZES).read_bytes())
            complete = all((entry / name).stat().st_size == size for name, size in sizes.items())
        except (FileNotFoundError, ValueError):
            return False
        with suppress(PermissionError):  # It may be a colleague's.
            os.utime(entry)
        return complete

    def get(self, kind: str, key: str, fill: Callable[[Path], object]) -> Path:
        """Return the entry's folder, first having `fill` write it if it is absent."""
        if not self.has(kind, key):
            with self.writing(kind, key) as folder:
                fill(folder)
        return self.path(kind, key)

    @contextmanager
    def writing(self, kind: str, key: str) -> Iterator[Path]:
        """Yield an empty folder, which becomes the entry if the block ends without an error."""
        entry = self.path(kind, key)
        if entry.is_dir() and not self.has(kind, key):
            self.discard(kind, key)
        with scratch_in(entry.parent) as scratch:
            (draft := scratch / key).mkdir()
            yield draft
            (draft / _SIZES).write_text(json.dumps(_sizes(draft)), encoding="utf-8")
            try:
                draft.rename(entry)
            except OSError:
                if not entry.is_dir():  # Otherwise another worker made the same entry first.
                    raise

    def discard(self, kind: str, key: str) -> None:
        shutil.rmtree(self.path(kind, key), ignore_errors=True)

    @property
    def size(self) -> int:
        """The bytes in all entries."""
        return sum(_sizes(self.root).values())

    def prune(self, unused_days: float) -> int:
        """Delete the entries not used for that long, and return the bytes freed."""
        freed, cutoff = 0, time.time() - unused_days * 86400
        for entry in self.root.glob("*/*"):
            if entry.is_dir() and entry.stat().st_mtime <= cutoff:
                freed += sum(_sizes(entry).values())
                shutil.rmtree(entry)
        return freed


def _sizes(folder: Path) -> dict[str, int]:
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != _SIZES)
    return {file.relative_to(folder).as_posix(): file.stat().st_size for file in files}
