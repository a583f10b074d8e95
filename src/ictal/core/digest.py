"""Digests of values, files and ictal's own code."""

import hashlib
import json
from functools import cache
from importlib.metadata import distributions
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
_LENGTH = 20
_LIBRARIES = (
    *("mne", "numpy", "optuna", "scikit-learn", "scipy", "sleepecg", "soxr", "torch"),
    *("torch-geometric", "xgboost", "xgboost-cpu"),
)


def digest(*values: object) -> str:
    """Digest JSON-like values. The order of a mapping's keys does not matter."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:_LENGTH]


def seed_from(*values: object) -> int:
    """Derive a 31-bit seed, so that each use of a seed has a stream of its own."""
    return int(digest(*values), 16) % 2**31


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def folder_digest(folder: Path, pattern: str = "*") -> str:
    files = (path for path in folder.rglob(pattern) if path.is_file())
    return digest({path.relative_to(folder).as_posix(): file_sha256(path) for path in files})


@cache
def code_digest(*packages: str) -> str:
    """Digest some of ictal's packages and the libraries under them, for keys of their results."""
    libraries = [found.version for name in _LIBRARIES for found in distributions(name=name)]
    return digest(
        [folder_digest(PACKAGE / name, "*.py") for name in ("core", *packages)], libraries
    )
