"""Seizure types that are set against everything else, other seizures included."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from ictal.core.errors import suggest
from ictal.corpora.vocabulary import SEIZURE_TYPES, is_seizure, known_type, spelling
from ictal.dataset.record import Record

TONIC_CLONIC = "tonic-clonic"
_GROUPS = {TONIC_CLONIC: ("sz_gen_m_tonicClonic", "sz_foc_f2b", "sz_uo_m_tonicClonic")}


def _spell(word: str) -> str:
    known = {spelling(name): name for name in (*_GROUPS, *SEIZURE_TYPES)}
    # A mistyped code must not pass for its parent, as it may in a corpus's labels.
    is_code = spelling(word).startswith("sz ")
    found = known.get(spelling(word)) or (None if is_code else known_type(word))
    if not (found and (found in _GROUPS or is_seizure(found))):
        raise ValueError(f"unknown seizure type {word!r}. {suggest(word, known.values())}")
    return found


def _listed(given: Any) -> Any:
    return () if given is None else (given,) if isinstance(given, str) else given


Targets = Annotated[
    tuple[str, ...],
    BeforeValidator(_listed),
    AfterValidator(lambda words: tuple(sorted(set(map(_spell, words))))),
]


def codes_of(targets: Iterable[str]) -> list[str]:
    return [code for name in targets for code in _GROUPS.get(name, (name,))]


def is_under(code: str, stem: str) -> bool:
    """Whether a type is `stem` or one of its subtypes."""
    return f"{code}_".startswith(f"{stem}_")


def targeting(records: Iterable[Record], targets: Sequence[str]) -> list[Record]:
    """Relabel as background each seizure that is not of these types or their subtypes."""
    if not targets:
        return list(records)
    stems = codes_of(targets)

    def kept(code: str) -> bool:
        return not is_seizure(code) or any(is_under(code, stem) for stem in stems)

    return [
        replace(record, events=[e for e in record.events if kept(e.type)], targets=tuple(targets))
        for record in records
    ]
