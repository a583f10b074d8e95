"""Write the reference pages, params.md and api.md, from the code's types and docstrings.

Run it with `make docs`. It writes into docs/, or into the folder given as its argument.
"""

import ast
import inspect
import json
import re
import sys
import textwrap
from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

import ictal
from ictal.core.settings import Registry
from ictal.pipeline.params import Params
from ictal.scoring.tasks import TASKS

PARAMS_INTRO = """\
# Params

This page describes every key of `params.yaml`. `make docs` generates it from the code. The
[glossary](glossary.md) defines its terms, and lists the
[former names](glossary.md#stored-and-former-names) that still work.

An experiment chooses its components, such as its montage and model, by name. Write the name alone
(`montage: tcp`), or a block with the component's options
(`montage: {name: tcp, min_channels: 16}`). `augment` and `postprocess` are lists of components.

`promotion` and `gate` can use a detector's [`bundle_` and `background_`
metrics](evaluation.md#metrics). They, `search` and `study` can use the metrics of the task:"""
API_INTRO = """\
# Python reference

This page describes every name in `ictal.__all__`. `make docs` generates it from the code. For
examples, see [Using ictal from Python](python.md)."""
# What the keys of a mapping stand for, where they are not names that the user chooses.
PLACEHOLDERS = {"rules": "metric", "space": "key", "adapted": "key"}
LIST_SECTIONS = {"Parameters", "Other Parameters", "Attributes", "Returns", "Yields", "Raises"}
WIDTH = 100


@cache
def source_tree(thing: type | Callable) -> ast.ClassDef | ast.FunctionDef:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def attribute_docs(cls: type) -> dict[str, str]:
    """Collect the docstring under each annotated attribute of a class and of its ictal bases."""
    found = {}
    for owner in reversed(cls.__mro__):
        if owner.__module__.startswith("ictal."):
            for node, after in pairwise(source_tree(owner).body):
                if isinstance(node, ast.AnnAssign) and isinstance(after, ast.Expr):
                    found[node.target.id] = " ".join(after.value.value.split())
    return found


def code_list(values: object) -> str:
    return ", ".join(f"`{value}`" for value in values)


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in [header, *rows]]
    first, *rest = (f"| {line} |" for line in lines)
    return "\n".join([first, "|---" * len(header) + "|", *rest])


def markdown(docstring: str) -> Iterator[str]:
    """Convert a NumPy docstring to Markdown paragraphs."""
    summary, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    yield summary.strip()
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        yield f"**{title}**"
        if title in LIST_SECTIONS:
            yield "\n".join(map(list_item, re.split(r"\n(?=\S)", body.strip())))
        else:
            yield f"```text\n{body.strip()}\n```" if ">>>" in body else body.strip()


def list_item(entry: str) -> str:
    """Convert one entry of a NumPy section, `name : type` and its description, to a bullet."""
    head, _, description = entry.partition("\n")
    name, _, kind = head.partition(" : ")
    label = f"`{name.replace('`', '')}`" + (f" ({kind})" if kind else "")
    return f"- {label}: {' '.join(description.split())}" if description.strip() else f"- {label}"


def walk(annotation: object, path: str) -> Iterator[tuple[str, type[BaseModel] | Registry]]:
    """Find the settings blocks and component registries within a type, with their dotted keys."""
    extras = getattr(annotation, "__metadata__", ())
    if registries := [extra for extra in extras if isinstance(extra, Registry)]:
        yield path, registries[0]
    elif get_origin(annotation) is dict:
        placeholder = PLACEHOLDERS.get(path.rpartition(".")[2], "name")
        yield from walk(get_args(annotation)[1], f"{path}.<{placeholder}>")
    elif get_origin(annotation):
        for argument in get_args(annotation):
            yield from walk(argument, path)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield path, annotation
        for key, field in annotation.model_fields.items():
            yield from walk(field.rebuild_annotation(), f"{path}.{key}".lstrip("."))


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = {} if field.default_factory else field.default
    return "" if value is None else f"`{json.dumps(value).replace(chr(34), '')}`"


def settings_section(title: str, settings: type[BaseModel], omit: str = "") -> Iterator[str]:
    """Describe a block of settings and its keys. A key without a docstring is an error."""
    yield title
    yield from markdown(inspect.cleandoc(settings.__doc__ or ""))
    docs, rows = attribute_docs(settings), []
    former_keys = {new: old for old, new in getattr(settings, "FORMER_KEYS", {}).items()}
    for key, field in settings.model_fields.items():
        if key == omit:
            continue
        if key not in docs:
            raise LookupError(f"{settings.__name__}.{key} has no docstring.")
        meaning = docs[key]
        if get_origin(field.annotation) is Literal:
            meaning += f" One of {code_list(get_args(field.annotation))}."
        if (former := former_keys.get(key)) and f"`{former}`" not in meaning:
            meaning += f" Its former name is `{former}`."
        rows.append([f"`{key}`", default(field), meaning])
    if rows:
        yield table(["Key", "Default", "Meaning"], rows)


def params_page() -> Iterator[str]:
    yield PARAMS_INTRO
    metrics = [[f"`{name}`", code_list(task.metrics)] for name, task in TASKS.items()]
    yield table(["Task", "Metrics"], metrics)
    found = dict(walk(Params, ""))
    for path, block in found.items():
        if not isinstance(block, Registry):
            yield from settings_section(f"## `{path}`" if path else "## Top level", block)
    for path, registry in found.items():
        if isinstance(registry, Registry):
            yield f"## Components for `{path.rpartition('.')[2]}`"
            for name in registry.builtin:
                yield from settings_section(f"### `{name}`", registry.find(name), omit="name")


def signature(name: str, function: Callable) -> str:
    """Show a call with its annotations as the source spells them, and its defaults' values."""
    tree, parameters = source_tree(function), inspect.signature(function).parameters
    nodes = {node.arg: node for node in ast.walk(tree.args) if isinstance(node, ast.arg)}
    parts = []
    for key, parameter in parameters.items():
        if key in ("self", "cls") or key.startswith("_"):
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and not any(p[0] == "*" for p in parts):
            parts.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        value = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        parts.append(f"{stars}{ast.unparse(nodes[key])}{value}")
    returns = f" -> {ast.unparse(tree.returns)}" if tree.returns else ""
    if len(call := f"{name}({', '.join(parts)}){returns}") > WIDTH:
        call = "\n".join([f"{name}(", *(f"    {part}," for part in parts), f"){returns}"])
    return f"```text\n{call}\n```"


def public_members(cls: type) -> dict[str, Callable | property]:
    """Collect the methods and properties that a class has from its own package.

    Those of a public base class are left to that class's section.
    """
    package, found = cls.__module__.split(".")[:2], {}
    told = {one for base in cls.__bases__ if base.__name__ in ictal.__all__ for one in base.__mro__}
    for owner in reversed(cls.__mro__):
        if owner.__module__.split(".")[:2] == package and owner not in told:
            for name, member in vars(owner).items():
                if isinstance(member, classmethod | staticmethod):
                    member = member.__func__
                if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
                    found[name] = member
    return found


def is_former_name(docstring: str) -> bool:
    return docstring.lower().startswith(("the former name", "former name"))


def class_section(name: str, cls: type) -> Iterator[str]:
    """Describe a class, with its documented attributes, properties and methods."""
    yield f"### `{name}`"
    yield from markdown(about := inspect.getdoc(cls))
    listed = re.findall(r"^(\w+)(?: : .*)?\n {4}", about, flags=re.MULTILINE)
    docs = attribute_docs(cls)
    own = [key for key in inspect.get_annotations(cls) if key in docs and key[0] != "_"]
    former = {key: docs[key] for key in own if is_former_name(docs[key])}
    if rows := [[f"`{key}`", docs[key]] for key in own if key not in [*listed, *former]]:
        yield table(["Attribute", "Meaning"], rows)
    for key, member in public_members(cls).items():
        function = member.fget if isinstance(member, property) else member
        docstring = inspect.getdoc(function) or ""
        if function.__name__ != key and hasattr(cls, function.__name__):  # As in `old = new`.
            former[key] = f"The former name of `{function.__name__}`."
        elif is_former_name(docstring):
            former[key] = docstring.splitlines()[0]
        elif docstring:
            yield f"#### `{name}.{key}`" + (" (property)" if function is not member else "")
            if function is member:
                yield signature(f"{name}.{key}", function)
            yield from markdown(docstring)
    if former:
        yield f"#### Former names in `{name}`"
        yield "\n".join(f"- `{name}.{key}`: {text}" for key, text in former.items())


def api_page() -> Iterator[str]:
    public = {name: getattr(ictal, name) for name in ictal.__all__}
    if undocumented := [name for name, thing in public.items() if not thing.__doc__]:
        raise LookupError(f"These public names have no docstring: {', '.join(undocumented)}.")
    classes = {name: thing for name, thing in public.items() if inspect.isclass(thing)}
    functions = {name: thing for name, thing in public.items() if name not in classes}
    yield API_INTRO
    index = [
        [f"[`{name}`](#{name.lower()})", inspect.getdoc(thing).splitlines()[0]]
        for name, thing in (functions | classes).items()
    ]
    yield table(["Name", "Summary"], index)
    yield "## Functions"
    for name, function in functions.items():
        yield f"### `{name}`"
        yield signature(f"ictal.{name}", function)
        yield from markdown(inspect.getdoc(function))
    yield "## Classes"
    for name, cls in classes.items():
        yield from class_section(name, cls)


def main(folder: Path) -> None:
    for name, paragraphs in (("params.md", params_page()), ("api.md", api_page())):
        (folder / name).write_text("\n\n".join(filter(None, paragraphs)) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
