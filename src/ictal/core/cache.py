"""A store of expensive results, keyed by a digest of what made them."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Cache:
    """Folders named `<root>/<kind>/<key>`. Each is whole or absent, and safe to delete."""

    root: Path

    def path(self, kind: str, key: str) -> Path:
        return self.root / kind / key

    def has(self, kind: str, key: str) -> bool:
        """Whether the entry is there. If so, it counts as used."""
        if found := self.path(kind, key).is_dir():
            os.utime(self.path(kind, key))
        return found

    def get(self, kind: str, key: str, fill: Callable[[Path], object]) -> Path:
        """Return the entry's folder, first having `fill` write it if it is absent."""
        entry = self.path(kind, key)
        if self.has(kind, key):
            return entry
        entry.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=entry.parent) as scratch:
            draft = Path(scratch, key)
            draft.mkdir()
            fill(draft)
            try:
                draft.rename(entry)
            except OSError:
                if not entry.is_dir():  # Otherwise another worker made the same entry first.
                    raise
        return entry

    def discard(self, kind: str, key: str) -> None:
        shutil.rmtree(self.path(kind, key), ignore_errors=True)

    def prune(self, unused_days: float) -> int:
        """Delete the entries not used for that long, and return the bytes freed."""
        freed, cutoff = 0, time.time() - unused_days * 86400
        for entry in self.root.glob("*/*"):
            if entry.stat().st_mtime <= cutoff:
                freed += sum(file.stat().st_size for file in entry.rglob("*") if file.is_file())
                shutil.rmtree(entry)
        return freed
