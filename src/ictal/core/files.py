"""Files and paths: reading users' text, atomic writes, and JSON with a format version."""

import codecs
import json
import math
import os
import platform
import shutil
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ictal.core.digest import digest
from ictal.core.messages import IctalError

_SCRATCH = f".partial-{digest(platform.node())[:8]}-"


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder, whose name says which process on which machine made it."""
    folder.mkdir(parents=True, exist_ok=True)
    prefix = f"{_SCRATCH}{os.getpid()}-"
    with tempfile.TemporaryDirectory(prefix=prefix, dir=folder) as scratch:
        yield Path(scratch)


def sweep(folder: Path) -> None:
    """Delete the drafts that this machine's killed processes left in a folder."""
    import psutil

    for scratch in folder.glob(f"{_SCRATCH}*"):
        if not psutil.pid_exists(int(scratch.name.removeprefix(_SCRATCH).partition("-")[0])):
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a path at which to make a file or folder, and move it to `path` on success."""
    with scratch_in(path.parent) as scratch:
        draft = Path(scratch, "new", path.name)
        draft.parent.mkdir()
        yield draft
        if draft.is_dir() and path.is_dir():
            path.rename(Path(scratch, "old"))
        draft.replace(path)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yield an empty folder that replaces `path` on success."""
    with atomic(path) as draft:
        draft.mkdir()
        yield draft


def write_text(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def write_durably(path: Path, text: str) -> None:
    """Write a new file whole or not at all, and return only once it would survive a power cut."""
    with atomic(path) as draft, draft.open("w", encoding="utf-8", newline="\n") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    for folder in path.parents[:3] if os.name == "posix" else ():  # They may be new too.
        with suppress(OSError), ExitStack() as stack:  # Some network file systems refuse.
            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            os.fsync(handle)


def to_json(value: Any) -> str:
    """Render JSON with a key a line, lists of plain values on one line, and NaN as null."""
    return _render(value, "") + "\n"


def _render(value: Any, indent: str) -> str:
    if hasattr(value, "tolist"):  # NumPy arrays and scalars
        value = value.tolist()
    inner = indent + "  "
    if isinstance(value, dict) and value:
        rows = [f"{inner}{_render(str(k), '')}: {_render(v, inner)}" for k, v in value.items()]
        return "{\n" + ",\n".join(rows) + f"\n{indent}}}"
    if isinstance(value, list | tuple):
        items = [_render(item, inner) for item in value]
        if any(isinstance(item, dict) for item in value):
            return "[\n" + ",\n".join(inner + item for item in items) + f"\n{indent}]"
        return "[" + ", ".join(items) + "]"
    if isinstance(value, float) and not math.isfinite(value):
        return "null"
    return json.dumps(value, ensure_ascii=False)


def rounded(value: Any, digits: int = 7) -> Any:
    """Return plain Python values, with floats cut to some significant digits and NaN as None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: rounded(item, digits) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [rounded(item, digits) for item in value]
    if isinstance(value, float):
        return float(f"{value:.{digits}g}") if math.isfinite(value) else None
    return value


def write_json(path: Path, value: Any) -> None:
    write_text(path, to_json(value))


def parse_document(text: str | bytes, version: int, where: object) -> dict[str, Any]:
    """Parse one of ictal's own JSON documents, whose `format` must be at most `version`."""
    try:
        document = json.loads(text)
    except ValueError as error:
        raise IctalError(f"{where} is damaged ({error}). Restore it or make it again.") from None
    found = document.get("format") if isinstance(document, dict) else None
    if not isinstance(found, int):
        raise IctalError(f"{where} has no format version, so ictal did not write it.")
    if found > version:
        raise IctalError(
            f"{where} has format {found}, and this ictal reads up to {version}. Upgrade ictal."
        )
    return document


def read_document(path: Path, version: int) -> dict[str, Any]:
    if not path.is_file():
        raise IctalError(f"{path} is missing. Run `dvc repro` to make it, or `dvc pull`.")
    return parse_document(path.read_bytes(), version, path)


MAX_TEXT_BYTES = 64 * 2**20

_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(raw: bytes) -> str:
    """Decode a field or a line as UTF-8, or else as Windows-1252, a superset of Latin-1 text."""
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def read_text(path: Path) -> str:
    """Read a text file with any byte-order mark and line ending, as NFC with `\\n` endings."""
    try:
        if (size := path.stat().st_size) > MAX_TEXT_BYTES:
            raise IctalError(
                f"{path} holds {size:,} bytes, above the limit of {MAX_TEXT_BYTES:,} for a table. "
                "Check that it is the right file."
            )
        raw = path.read_bytes()
    except OSError as error:
        raise IctalError(f"{path} cannot be read: {error.strerror}.") from None
    wide = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if wide is None and len(raw) >= 4 and raw[:4].count(0) == 2:  # UTF-16 with no mark
        wide = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Line by line, since a file that two programs have written to may mix encodings.
    lines = map(decode, raw.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True))
    text = raw.decode(wide, errors="replace") if wide else "".join(lines)
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if "\0" in text:
        raise IctalError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return unicodedata.normalize("NFC", text)


def parse_yaml(text: str, where: object) -> Any:
    """Parse YAML 1.2, as DVC does."""
    from ruamel.yaml import YAML, YAMLError

    try:
        return YAML(typ="safe", pure=True).load(text)
    except (YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{where}, line {mark.line + 1}" if mark else where
        problem = getattr(error, "problem", None) or error
        raise IctalError(
            f"{place} is not valid YAML: {problem}. Look for a tab, or a wrong indent."
        ) from None


Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def as_paths(paths: Paths) -> list[Path]:
    """Take one path or several, and make each absolute without following links."""
    several = [paths] if isinstance(paths, str | os.PathLike) else paths
    return [Path(os.path.normpath(Path(path).expanduser().absolute())) for path in several]


def sqlite_uri(file: Path) -> str:
    """Return the address by which SQLAlchemy opens a file, whatever characters its path has."""
    return f"sqlite:///{quote(file.as_posix(), safe='/: ')}"
