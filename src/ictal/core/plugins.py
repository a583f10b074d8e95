"""Components that users define in files of their own: `plugins/<name>.py` holds `name`."""

import importlib
import inspect
import re
import traceback
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from ictal.core.digest import digest, syntax_digest
from ictal.core.neighbours import FOLDER, read_with_neighbours, run_in_package

_PACKAGE = "ictal_plugin_"


@dataclass(frozen=True)
class Plugin:
    """The text of a user's files, which can go to a worker or be kept with the weights."""

    file: str
    source: str
    base: str
    """The class that the file must subclass, as `module:Class`."""
    neighbours: tuple[tuple[str, str], ...] = ()
    """The path and text of each file of its folder that it imports, directly or not."""

    @classmethod
    def read(cls, file: Path, base: str) -> Self:
        sources = read_with_neighbours(file)
        return cls(file.name, sources.pop(file.name), base, tuple(sorted(sources.items())))

    @property
    def sources(self) -> dict[str, str]:
        """The text of its own file and of its neighbours, by path."""
        return {self.file: self.source} | dict(self.neighbours)

    @property
    def digest(self) -> str:
        """A digest of the whole text. Ledgers hold it, so it must never be computed otherwise."""
        return digest(self.file, self.source, *self.neighbours)

    @property
    def code_digest(self) -> str:
        """A digest that ignores comments and docstrings, for cache keys."""
        return _code_digest(self)

    def subclasses(self) -> set[Any]:
        """Run the file, once in each process, and return the subclasses of `base` that it defines.

        Those that it only imports do not count.
        """
        module, base = (
            _run(self.digest, self.file, (*self.sources.items(),)),
            import_class(self.base),
        )
        return {
            one
            for one in vars(module).values()
            if inspect.isclass(one) and one.__module__ == module.__name__ and issubclass(one, base)
        }

    def load(self) -> Any:
        """Return the one subclass that the file defines with all of its methods."""
        found = [one for one in self.subclasses() if not inspect.isabstract(one)]
        if len(found) != 1:
            base = import_class(self.base)
            methods = " and ".join(f"`{name}`" for name in sorted(base.__abstractmethods__))
            raise ValueError(
                f"{FOLDER}/{self.file} has {len(found)} subclasses of ictal.{base.__name__} with a "
                f"method {methods}. Give it exactly one."
            )
        found[0].PLUGIN = self
        return found[0]

    def create(self, options: object) -> Any:
        """Build the component from its name and options."""
        return self.load().model_validate(options)

    def save(self, folder: Path) -> None:
        """Write its files into a folder, which other plugins may share."""
        for name, source in self.sources.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(source, encoding="utf-8")


def plugin_files(folder: Path | None) -> dict[str, Path]:
    """List a folder's plugins by name. Listing means that a bundle's name never acts as a path."""
    files = folder.glob("[!._]*.py") if folder else ()
    return {file.stem: file for file in files if file.is_file()}


def import_class(path: str) -> Any:
    """Import a class that is given as `module:Class`."""
    module, _, name = path.partition(":")
    return getattr(importlib.import_module(module), name)


def describe_crash(error: Exception, place: str) -> str:
    """Say what a plugin raised, and at which of its lines, or else at `place`."""
    for frame in traceback.extract_tb(error.__traceback__):
        if frame.filename.startswith(f"{FOLDER}/"):
            place = f"{frame.filename}, line {frame.lineno},"
    text = re.sub(rf"{_PACKAGE}\w+", FOLDER, str(error))
    if isinstance(error, ImportError) and f"{error.name}".startswith(_PACKAGE):
        text += f". Check that it is in {FOLDER}/."
    elif isinstance(error, ModuleNotFoundError):
        text += f". Install it. For a file in {FOLDER}/, write `from . import NAME`."
    return f"{place} raised {type(error).__name__}: {text}"


@cache
def _code_digest(plugin: Plugin) -> str:
    neighbours = {name: syntax_digest(source) for name, source in plugin.neighbours}
    return digest(syntax_digest(plugin.source), neighbours)


@cache
def _run(key: str, file: str, sources: tuple[tuple[str, str], ...]) -> ModuleType:
    try:
        return run_in_package(f"{_PACKAGE}{key}", file, dict(sources))
    except Exception as error:
        raise ValueError(describe_crash(error, f"{FOLDER}/{file}")) from None
