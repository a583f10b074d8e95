"""Arguments that several functions share."""

import os
from collections.abc import Iterable
from pathlib import Path

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def as_paths(paths: Paths) -> list[Path]:
    """Take one path or several, and make each absolute without following links."""
    several = [paths] if isinstance(paths, str | os.PathLike) else paths
    return [Path(os.path.normpath(Path(path).expanduser().absolute())) for path in several]
