"""Digests of values, files and ictal's own code."""

import ast
import hashlib
import json
from functools import cache
from importlib.metadata import distributions
from pathlib import Path
from typing import NamedTuple

PACKAGE = Path(__file__).resolve().parents[1]
_LENGTH = 20
_NO_EFFECT_ON_RESULTS = {"ictal.core.messages", "ictal.core.progress", "ictal.experiments.monitor"}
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


def stamp_of(path: Path) -> tuple[int, ...]:
    """Return what changes whenever a file does, without reading it."""
    stat = path.stat()
    return stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino


def folder_digest(folder: Path, pattern: str = "*") -> str:
    """Digest the names and bytes of the files in a folder and below it."""
    files = (path for path in folder.rglob(pattern) if path.is_file())
    return digest({path.relative_to(folder).as_posix(): file_sha256(path) for path in files})


@cache
def package_digest() -> str:
    """Digest all of ictal and its numerical libraries, to tell two installations apart."""
    return digest(folder_digest(PACKAGE, "*.py"), _library_versions())


@cache
def code_digest(*modules: str) -> str:
    """Digest the code behind a cached result.

    That is the named modules of ictal, every module of ictal that they import, and the versions of
    the numerical libraries. Comments, docstrings and layout do not count. A component that a
    registry finds by name is not imported by anything, so its module must be named too.
    """
    return digest({name: module_digest(name) for name in used_by(*modules)}, _library_versions())


def used_by(*modules: str) -> set[str]:
    """Return these modules of ictal, and all that they import, directly or not."""
    found, waiting = set[str](), list(modules)
    while waiting:
        if (name := waiting.pop()) not in found and name not in _NO_EFFECT_ON_RESULTS:
            found.add(name)
            waiting += filter(_file_of, _module_syntax(name).imports)
    return found


def module_digest(module: str) -> str:
    """Digest the code of one module of ictal, without what it imports."""
    return _module_syntax(module).digest


def syntax_digest(source: str) -> str:
    """Digest Python source without its comments, docstrings and layout."""
    return _syntax(source).digest


class _Syntax(NamedTuple):
    digest: str
    imports: set[str]
    """What may be modules of ictal: each that is imported from, and each name taken from one."""


@cache
def _module_syntax(module: str) -> _Syntax:
    file = _file_of(module)
    assert file, f"{module} is not a module of ictal"
    return _syntax(file.read_text(encoding="utf-8"))


@cache
def _file_of(module: str) -> Path | None:
    place = PACKAGE.joinpath(*module.split(".")[1:])
    files = place.with_name(f"{place.name}.py"), place / "__init__.py"
    # Listing keeps a class from passing for a module where file names ignore case.
    return next((f for f in files if f.is_file() and f in f.parent.iterdir()), None)


def _syntax(source: str) -> _Syntax:
    """Walk the tree once. `ast.dump` and `ast.walk` together would take several times as long."""
    words: list[str] = []
    imports: set[str] = set()
    stack: list[object] = [ast.parse(source)]
    while stack:
        node = stack.pop()
        if isinstance(node, list):
            kept = [item for item in node if not _is_docstring(item)]
            words.append(f"[{len(kept)}")
            stack += kept
        elif isinstance(node, ast.AST):
            words.append(type(node).__name__)
            stack += [getattr(node, field, None) for field in node._fields]
            if isinstance(node, ast.ImportFrom) and f"{node.module}".startswith("ictal."):
                imports |= {f"{node.module}", *(f"{node.module}.{one.name}" for one in node.names)}
            elif isinstance(node, ast.Import):
                imports |= {one.name for one in node.names if one.name.startswith("ictal.")}
        else:
            words.append(repr(node))
    return _Syntax(digest("\n".join(words)), imports)


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


@cache
def _library_versions() -> list[str]:
    return [found.version for name in _LIBRARIES for found in distributions(name=name)]
