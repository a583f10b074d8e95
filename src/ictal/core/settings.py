"""Typed settings, and registries of the parts that settings name."""

import importlib
import re
from typing import Annotated, Any, Generic, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_core import CoreSchema, core_schema

from ictal.core.messages import IctalError, suggest

ADDED = "added after format 1"
"""`Annotated` metadata for a key that is stored only where it differs from its default."""


class IncompatibleSettings(ValueError):
    """Raised by a validator where settings are each right, but do not go together."""


class IncompatibleSettingsError(IctalError):
    """Settings have no fault other than misfits."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


class Settings(BaseModel):
    """A frozen block of settings that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if data is None:  # A key with nothing under it asks for the defaults.
            return {}
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(key, cls.model_fields)}")
        return data

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_flag_for_number(cls, value: Any, info: Any) -> Any:
        if isinstance(value, bool) and cls.model_fields[info.field_name].annotation is not bool:
            raise ValueError(f"found {str(value).lower()}, but this is not a true-or-false key.")
        return value

    @classmethod
    def parse(cls, data: Any, where: object) -> Self:
        """Validate `data`, or raise an `IctalError` that lists each bad key."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            lines = [_explain(detail) for detail in error.errors()]
            message = "\n".join(f"{where}: {line}" for line in lines)
            if all(
                isinstance(d.get("ctx", {}).get("error"), IncompatibleSettings)
                for d in error.errors()
            ):
                raise IncompatibleSettingsError(message, lines[0]) from None
            raise IctalError(message) from None

    def dump(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    def stored(self) -> dict[str, Any]:
        """Dump for a file or a digest, which a new key must not change for old settings."""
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


Name = Annotated[str, BeforeValidator(_check_name)]


class Component(Settings):
    """Something that an experiment picks by name. Its fields are its options."""

    name: str


P = TypeVar("P", bound=Component)


class Registry(Generic[P]):
    """The parts of one kind. As `Annotated` metadata, it builds a field from `{name: ...}`.

    Parts are given as `module:Class` and imported on first use, since some import torch.
    """

    def __init__(self, kind: str, builtin: dict[str, str]) -> None:
        self.kind = kind
        self.builtin = builtin

    def find(self, name: str) -> type[P]:
        if name not in self.builtin:
            raise ValueError(f"unknown {self.kind} {name!r}. {suggest(name, self.builtin)}")
        module, _, attribute = self.builtin[name].partition(":")
        return getattr(importlib.import_module(module), attribute)

    def create(self, spec: Any) -> P:
        """Build a part from its name, or from a mapping of `name` and options."""
        if isinstance(spec, Component):
            spec = spec.dump()
        if isinstance(spec, str):
            spec = {"name": spec}
        if not isinstance(spec, dict) or not isinstance(spec.get("name"), str):
            example = next(iter(self.builtin))
            raise ValueError(f"found {spec!r}. Name the {self.kind}, as in {{name: {example}}}.")
        return self.find(spec["name"]).model_validate(spec)

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> CoreSchema:
        dump = core_schema.plain_serializer_function_ser_schema(lambda part: part.dump())
        return core_schema.no_info_plain_validator_function(self.create, serialization=dump)
