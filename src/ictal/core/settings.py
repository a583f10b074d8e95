"""Typed settings, the components that they choose by name, and typed stored documents."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, Self, TypeVar, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import CoreSchema, core_schema

from ictal.core.digest import code_digest, digest
from ictal.core.files import rounded
from ictal.core.messages import IctalError, suggest
from ictal.core.plugins import FOLDER, Plugin, import_class, plugin_files

ADDED = "added after format 1"
"""`Annotated` metadata for a key that is stored only where it differs from its default."""

_MOST_FAULTS_SHOWN = 3


class IncompatibleSettings(ValueError):
    """Raised by a validator when settings are each valid, but do not go together."""


class IncompatibleSettingsError(IctalError):
    """The only fault of some settings is that they do not go together.

    A study shows such a cell as n/a, with `reason`, where any other fault would stop it.
    """

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


class Settings(BaseModel):
    """A frozen block of settings that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    FORMER_KEYS: ClassVar[Mapping[str, str]] = {}
    """Keys that were renamed and are still accepted, each with its present name."""

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if data is None:  # A key with nothing under it asks for the defaults.
            return {}
        if not isinstance(data, dict):
            return data
        renamed: dict[object, object] = {}
        for given, value in data.items():
            if (key := cls.FORMER_KEYS.get(given, given)) not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(key, cls.model_fields)}")
            if key in renamed and renamed[key] != value:
                former = next(old for old, new in cls.FORMER_KEYS.items() if new == key)
                raise ValueError(f"{former} is the former name of {key}. Give only one of them.")
            renamed[key] = value
        return renamed

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_flag_for_number(cls, value: Any, info: Any) -> Any:
        if isinstance(value, bool) and cls.model_fields[info.field_name].annotation is not bool:
            raise ValueError(f"found {str(value).lower()}, but this is not a true-or-false key.")
        return value

    @classmethod
    def parse(cls, data: Any, where: object, plugins: Path | None = None) -> Self:
        """Validate `data`, or raise an `IctalError` that names `where` and lists each bad key.

        `plugins` is a trusted folder in which to look for users' own components.
        """
        try:
            return cls.model_validate(data, context=plugins)
        except ValidationError as error:
            lines = [_explain(detail) for detail in error.errors()]
            message = "\n".join(f"{where}: {line}" for line in lines)
            causes = (detail.get("ctx", {}).get("error") for detail in error.errors())
            if all(isinstance(cause, IncompatibleSettings) for cause in causes):
                raise IncompatibleSettingsError(message, lines[0]) from None
            raise IctalError(message) from None

    def dump(self) -> dict[str, Any]:
        """Return every key as plain JSON values, defaults included."""
        return self.model_dump(mode="json")

    def stored(self) -> dict[str, Any]:
        """Dump for a file or a digest, without `ADDED` keys that are at their default."""
        return _without_added(self, self.dump())


def _without_added(value: Any, dumped: Any) -> Any:
    if isinstance(value, tuple):
        return [_without_added(*pair) for pair in zip(value, dumped, strict=True)]
    if isinstance(value, dict):
        return {key: _without_added(value[key], item) for key, item in dumped.items()}
    if not isinstance(value, Settings):
        return dumped
    return {
        key: _without_added(getattr(value, key), dumped[key])
        for key, field in type(value).model_fields.items()
        if ADDED not in field.metadata or getattr(value, key) != field.default
    }


def _explain(detail: Any) -> str:
    key = ".".join(str(step) for step in detail["loc"])
    if detail["type"] == "value_error":
        text = str(detail["ctx"]["error"])
    elif detail["type"] == "missing":
        text = "this key is required."
    elif detail["type"] in ("model_type", "dict_type"):
        text = f"found {detail['input']!r}, but it should be a block of `key: value` lines."
    else:
        text = f"found {detail['input']!r}. {detail['msg']}."
    return f"{key}: {text}" if key else text


def _check_name(name: object) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", name)):
        raise ValueError(
            f"the name {name!r} also names files and stages. Begin it with a letter, and use only "
            "letters, digits, - and _."
        )
    return name


def listed(given: object) -> object:
    """Let a key that takes a list be left blank, or be given one word."""
    return () if given is None else (given,) if isinstance(given, str) else given


Name = Annotated[str, BeforeValidator(_check_name)]
Names = Annotated[tuple[Name, ...], BeforeValidator(listed)]


class Component(Settings):
    """Something that settings choose by name, such as a model or a loss. Its fields are options."""

    name: str

    PLUGIN: ClassVar[Plugin | None] = None
    """The user's file that defines it, if it is not built in."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A worker cannot import a user's file, so the file's text is pickled with the options."""
        if self.PLUGIN:
            return self.PLUGIN.create, (self.dump(),)
        return super().__reduce_ex__(protocol)


C = TypeVar("C", bound=Component)


class Registry(Generic[C]):
    """The components of one kind. As `Annotated` metadata, it builds a field from `{name: ...}`.

    Parameters
    ----------
    kind
        What messages call one of them.
    builtin
        Each as `module:Class`. It is imported on first use, since some import torch.
    plugin_base
        The class that a user's own must subclass, as `module:Class`. None allows no plugins.
    """

    def __init__(self, kind: str, builtin: dict[str, str], plugin_base: str | None = None) -> None:
        self.kind = kind
        self.builtin = builtin
        self.plugin_base = plugin_base

    def find(self, name: str, plugins: Path | None = None) -> type[C]:
        """Return a class. A plugin outranks a built-in one, so no later release can shadow it.

        A file that has a built-in one's name, but defines nothing of this kind, is passed over.
        """
        files = plugin_files(plugins) if self.plugin_base else {}
        if self.plugin_base and (file := files.get(name)):
            plugin = Plugin.read(file, self.plugin_base)
            if name not in self.builtin or plugin.subclasses():
                return plugin.load()
        if name in self.builtin:
            return import_class(self.builtin[name])
        message = f"unknown {self.kind} {name!r}. {suggest(name, [*self.builtin, *files])}"
        if self.plugin_base:
            message += f" One of your own needs its file in the project's folder {FOLDER}/."
        raise ValueError(message)

    def create(self, spec: Any, plugins: Path | None = None) -> C:
        """Build a component from its name, or from a mapping of `name` and options."""
        if isinstance(spec, Component):
            if spec.PLUGIN:
                return spec.PLUGIN.create(spec.dump())
            spec = spec.dump()
        if isinstance(spec, str):
            spec = {"name": spec}
        if not isinstance(spec, dict) or not isinstance(spec.get("name"), str):
            example = next(iter(self.builtin))
            raise ValueError(f"found {spec!r}. Name the {self.kind}, as in {{name: {example}}}.")
        return self.find(spec["name"], plugins).model_validate(spec, context=plugins)

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> CoreSchema:
        def create(spec: Any, info: ValidationInfo) -> C:
            return self.create(spec, info.context)

        dump = core_schema.plain_serializer_function_ser_schema(lambda one: one.dump())
        return core_schema.with_info_plain_validator_function(create, serialization=dump)


KeyPath = tuple[str | int, ...]
"""The keys and list positions that lead to a value in dumped settings."""


class Chosen(NamedTuple):
    """A component within some settings, and the registry that it came from."""

    component: Component
    registry: Registry[Any]


def components_in(settings: Settings) -> dict[KeyPath, Chosen]:
    """Find every component within some settings, at any depth."""
    found = {}
    for key, field in type(settings).model_fields.items():
        value, registry = (
            getattr(settings, key),
            next(_registries(field.rebuild_annotation()), None),
        )
        items: dict[KeyPath, object] = {(key,): value}
        if isinstance(value, tuple):
            items = {(key, at): item for at, item in enumerate(value)}
        for path, item in items.items():
            if registry and isinstance(item, Component):
                found[path] = Chosen(item, registry)
            if isinstance(item, Settings):
                found |= {path + inner: one for inner, one in components_in(item).items()}
    return found


def _registries(annotation: object) -> Iterator[Registry[Any]]:
    if isinstance(annotation, Registry):
        yield annotation
    for argument in get_args(annotation):
        yield from _registries(argument)


def plugins_in(settings: Settings) -> list[Plugin]:
    """Find the plugins that define any of the components within some settings."""
    found = (one.component.PLUGIN for one in components_in(settings).values())
    return list(dict.fromkeys(filter(None, found)))


def components_digest(*components: Component) -> str:
    """Digest the code of some components, built in or a user's own, for a cache key."""
    bases = (base.__module__ for one in components for base in type(one).__mro__)
    modules = {module for module in bases if module.startswith("ictal.")}
    plugins = {one.PLUGIN.code_digest for one in components if one.PLUGIN}
    return digest(code_digest(*sorted(modules)), sorted(plugins))


class Stored(BaseModel):
    """A frozen part of one of ictal's JSON files, which writes back exactly what it read.

    Ledgers and MLflow hold digests of these files. So a key that was absent stays absent, a key
    that a later release added is kept, and a field's alias is its spelling in the file. Keys are
    written in the order of the fields.
    """

    model_config = ConfigDict(
        frozen=True, extra="allow", defer_build=True, validate_by_name=True, serialize_by_alias=True
    )

    @classmethod
    def parse(cls, document: object, where: object) -> Self:
        """Validate parsed JSON, or raise an `IctalError` that names `where`."""
        try:
            return cls.model_validate(document)
        except ValidationError as error:
            faults = " ".join(_explain(one)[:200] for one in error.errors()[:_MOST_FAULTS_SHOWN])
            raise IctalError(f"{where} is damaged. {faults} Restore it or make it again.") from None

    def dump(self) -> dict[str, Any]:
        """Return the JSON values, under the file's own keys."""
        return self.model_dump(exclude_unset=True)

    def replace(self, **changes: object) -> Self:
        """Return a copy with some fields changed."""
        assert changes.keys() <= type(self).model_fields.keys()
        return self.model_copy(update=changes)

    def rounded(self) -> Self:
        """Return a copy with 7 significant digits in each float, and None for NaN."""
        return self.model_validate(rounded(self.dump()))
