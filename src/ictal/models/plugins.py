"""Models that users define in files of their own. `<name>.py` holds the model called `name`."""

import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from ictal.core.digest import digest
from ictal.core.files import read_text
from ictal.core.messages import suggest
from ictal.core.settings import P, Registry

FOLDER = "plugins"


@dataclass(frozen=True)
class Plugin:
    """A file's text, which can go to a worker or be kept with the weights that it made."""

    file: str
    source: str

    @property
    def digest(self) -> str:
        return digest(self.file, self.source)

    def create(self, settings: dict[str, Any]) -> Any:
        return _defined_in(self).model_validate(settings)

    def save(self, folder: Path) -> None:
        folder.mkdir()
        (folder / self.file).write_text(self.source, encoding="utf-8")


@cache
def _defined_in(plugin: Plugin) -> Any:
    from ictal.models.network import Network

    where, module = f"{FOLDER}/{plugin.file}", ModuleType(f"ictal_plugin_{plugin.digest}")
    sys.modules[module.__name__] = module  # pydantic looks up a field's type there.
    try:
        exec(compile(plugin.source, where, "exec"), vars(module))
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == where]
        place = f"{where}, line {lines[-1]}," if lines else where
        raise ValueError(f"{place} raised {type(error).__name__}: {error}") from None
    found = {
        one
        for one in vars(module).values()
        if inspect.isclass(one) and one.__module__ == module.__name__
        if issubclass(one, Network) and not inspect.isabstract(one)
    }
    if len(found) != 1:
        raise ValueError(
            f"{where} has {len(found)} subclasses of ictal.Network with a method `build`. Give it "
            "exactly one."
        )
    (model,) = found
    model.PLUGIN = plugin
    return model


class RegistryWithPlugins(Registry[P]):
    """A file in `folder` outranks a built-in part, so that no later release can shadow it."""

    folder: Path | None = None

    @contextmanager
    def looking_in(self, folder: Path | None) -> Iterator[None]:
        before, self.folder = self.folder, folder
        try:
            yield
        finally:
            self.folder = before

    def find(self, name: str) -> type[P]:
        # Listed, not joined to the name: a bundle's name for its model must never act as a path.
        files = {file.stem: file for file in self.folder.glob("[!._]*.py")} if self.folder else {}
        if file := files.get(name):
            return _defined_in(Plugin(file.name, read_text(file)))
        if name not in self.builtin:
            raise ValueError(
                f"unknown {self.kind} {name!r}. {suggest(name, [*self.builtin, *files])} One of "
                f"your own needs its file in the project's folder {FOLDER}/."
            )
        return super().find(name)
