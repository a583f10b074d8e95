"""The files that a plugin imports from its folder: finding them, and importing them from text.

A plugin runs from text that was read once, in a package of its own. So a project's plugin and a
registered version's copy can share a process, and a worker needs no file.
"""

import ast
import sys
from collections.abc import Iterator, Mapping
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path, PurePosixPath
from types import ModuleType

from ictal.core.files import read_text

FOLDER = "plugins"


def read_with_neighbours(file: Path) -> dict[str, str]:
    """Read a file and all that it imports relatively, at any depth, by path within its folder."""
    sources, waiting = dict[str, str](), [file.name]
    while waiting:
        if (name := waiting.pop()) not in sources and (file.parent / name).is_file():
            sources[name] = read_text(file.parent / name)
            waiting += _may_import(name, sources[name])
    return sources


def _may_import(name: str, source: str) -> Iterator[str]:
    """Yield each path that a relative import could mean, even one within a function."""
    try:
        tree = ast.parse(source)
    except SyntaxError as error:
        place = f"{FOLDER}/{name}, line {error.lineno or 1},"
        raise ValueError(f"{place} raised {type(error).__name__}: {error.msg}") from None
    steps = PurePosixPath(name).parts
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and 0 < node.level <= len(steps):
            module = [*steps[: -node.level], *(node.module.split(".") if node.module else ())]
            packages = [module[:depth] for depth in range(1, len(module) + 1)]
            for path in map("/".join, [*packages, *([*module, one.name] for one in node.names)]):
                yield from (f"{path}.py", f"{path}/__init__.py")


def run_in_package(package: str, file: str, sources: Mapping[str, str]) -> ModuleType:
    """Run one of `sources` as a module of a new package, from which it can import the others."""
    importer = _Importer(package, sources)
    sys.meta_path.insert(0, importer)  # It stays, since a function may import when it is called.
    import_module(package)
    name = f"{package}.{PurePosixPath(file).stem.replace('.', '_')}"
    module = module_from_spec(ModuleSpec(name, importer, loader_state=file))
    sys.modules[name] = module  # pydantic looks up a field's type there.
    importer.exec_module(module)
    return module


class _Importer(MetaPathFinder, Loader):
    """Serves one package from text. A spec's `loader_state` is its file, if it has one."""

    def __init__(self, package: str, sources: Mapping[str, str]) -> None:
        self._package, self._sources = package, sources

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, *steps = name.split(".")
        if package != self._package:
            return None
        place = "/".join(steps)
        for file, is_package in ((f"{place}/__init__.py", True), (f"{place}.py", False)):
            if file in self._sources:
                return ModuleSpec(name, self, loader_state=file, is_package=is_package)
        if not steps or any(file.startswith(f"{place}/") for file in self._sources):
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__spec__ and (file := module.__spec__.loader_state):
            exec(compile(self._sources[file], f"{FOLDER}/{file}", "exec"), vars(module))
