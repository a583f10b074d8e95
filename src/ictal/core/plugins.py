"""Components that users define in files of their own: `plugins/<name>.py` holds `name`."""

import importlib
import inspect
import sys
import traceback
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from ictal.core.digest import digest, syntax_digest

FOLDER = "plugins"


@dataclass(frozen=True)
class Plugin:
    """The text of a user's file, which can go to a worker or be kept with the weights."""

    file: str
    source: str
    base: str
    """The class that the file must subclass, as `module:Class`."""

    @property
    def digest(self) -> str:
        """A digest of the whole text. Ledgers hold it, so it must never be computed otherwise."""
        return digest(self.file, self.source)

    @property
    def code_digest(self) -> str:
        """A digest that ignores comments and docstrings, for cache keys."""
        return syntax_digest(self.source)

    def load(self) -> Any:
        """Run the file, once in each process, and return the one subclass that it defines."""
        return _subclass_in(self)

    def create(self, options: object) -> Any:
        """Build the component from its name and options."""
        return self.load().model_validate(options)

    def save(self, folder: Path) -> None:
        folder.mkdir()
        (folder / self.file).write_text(self.source, encoding="utf-8")


def plugin_files(folder: Path | None) -> dict[str, Path]:
    """List a folder's plugins by name. Listing means that a bundle's name never acts as a path."""
    return {file.stem: file for file in folder.glob("[!._]*.py")} if folder else {}


def import_class(path: str) -> Any:
    """Import a class that is given as `module:Class`."""
    module, _, name = path.partition(":")
    return getattr(importlib.import_module(module), name)


@cache
def _subclass_in(plugin: Plugin) -> Any:
    where, module = f"{FOLDER}/{plugin.file}", ModuleType(f"ictal_plugin_{plugin.digest}")
    sys.modules[module.__name__] = module  # pydantic looks up a field's type there.
    try:
        exec(compile(plugin.source, where, "exec"), vars(module))
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == where]
        place = f"{where}, line {lines[-1]}," if lines else where
        raise ValueError(f"{place} raised {type(error).__name__}: {error}") from None
    base = import_class(plugin.base)
    found: set[Any] = {
        one
        for one in vars(module).values()
        if inspect.isclass(one) and one.__module__ == module.__name__
        if issubclass(one, base) and not inspect.isabstract(one)
    }
    if len(found) != 1:
        methods = " and ".join(f"`{name}`" for name in sorted(base.__abstractmethods__))
        raise ValueError(
            f"{where} has {len(found)} subclasses of ictal.{base.__name__} with a method "
            f"{methods}. Give it exactly one."
        )
    (subclass,) = found
    subclass.PLUGIN = plugin
    return subclass
