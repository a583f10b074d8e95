"""Seizure types, and the mapping of labels to them.

The types are those of ILAE 2017, as SzCORE spells them: for example, `sz_foc_ia` is a focal seizure
with impaired awareness. `event_type` maps any label to a type. Its `overrides` are the user's own
mapping, from `corpora.<name>.labels`.
"""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase

BACKGROUND = "bckg"
IGNORED = "ignore"
"""Time that is neither seizure nor background, such as an impedance check."""
UNKNOWN = "unknown"
"""A label that is not understood. Validation refuses it."""
ONSET, OFFSET = "onset", "offset"
"""What a user maps the markers of a seizure's start and end to, if their words do not say so."""


def _with_subtypes(stem: str, leaves: str) -> list[str]:
    return [stem, *(f"{stem}_{leaf}" for leaf in leaves.split())]


SEIZURE_TYPES = (
    *("sz", "sz_foc", "sz_foc_a", "sz_foc_ia", "sz_foc_f2b", "sz_gen", "sz_uo"),
    *(
        code
        for stem in ("sz_foc_a", "sz_foc_ia", "sz_foc_ua")
        for code in (
            *_with_subtypes(
                f"{stem}_m", "automatisms atonic clonic spasms hyperkinetic myoclonic tonic"
            ),
            *_with_subtypes(f"{stem}_nm", "autonomic behavior cognitive emotional sensory"),
            f"{stem}_um",
        )
    ),
    *_with_subtypes("sz_gen_m", "tonicClonic clonic tonic myoTC myoAtonic atonic spasms"),
    *_with_subtypes("sz_gen_nm", "typical atypical myoclonic eyelidMyio"),
    *_with_subtypes("sz_uo_m", "tonicClonic spasms"),
    *_with_subtypes("sz_uo_nm", "behavior"),
)

TUSZ_TYPES = {
    "fnsz": "sz_foc",
    "gnsz": "sz_gen",
    "spsz": "sz_foc_a",
    "cpsz": "sz_foc_ia",
    "absz": "sz_gen_nm",
    "tnsz": "sz_gen_m_tonic",
    "cnsz": "sz_gen_m_clonic",
    "tcsz": "sz_gen_m_tonicClonic",
    "atsz": "sz_gen_m_atonic",
    "mysz": "sz_gen_nm_myoclonic",
}

_SYNONYMS = {
    "sz": "seiz, seizure, seizures, ictal, epileptic, unclassified",
    "sz_foc": "focal, focal onset, partial",
    "sz_foc_a": "fa, fas, focal aware, simple partial",
    "sz_foc_ia": "fia, fias, focal impaired awareness, complex partial",
    "sz_foc_f2b": "f btc, fbtc, fbtcs, focal to bilateral, focal to bilateral tonic clonic",
    "sz_gen": "generalized, generalised, generalized onset, generalised onset",
    "sz_gen_nm": "absence",
    "sz_gen_m_tonic": "tonic",
    "sz_gen_m_clonic": "clonic",
    "sz_gen_m_atonic": "atonic",
    "sz_gen_nm_myoclonic": "myoclonic",
    "sz_gen_m_tonicClonic": "tonic clonic, gtc, gtcs, generalized tonic clonic, "
    "generalised tonic clonic",
    "sz_uo": "unknown onset",
    # The short codes are TUSZ's other symbols. Its `nesz` is a non-epileptic event.
    BACKGROUND: "bckg, background, interictal, no seizure, non seizure, null, spsw, gped, pled, "
    "eyem, artf, nesz, intr, slow, chew, shiv, musc, elpp, elst, calb, inter ictal, preictal, "
    "pre ictal, postictal, post ictal",
    IGNORED: "ignore, impd, bad acq skip",
}


def spelling(label: str) -> str:
    """Reduce a label to its words in lower case, so that `F-BTC` and `f btc` compare equal."""
    return " ".join(re.findall(r"[^\W_]+", label.lower()))


_TYPE_BY_SPELLING = {spelling(code): code for code in SEIZURE_TYPES} | TUSZ_TYPES
_TYPE_BY_SPELLING |= {word: code for code, words in _SYNONYMS.items() for word in words.split(", ")}


def known_type(label: str) -> str | None:
    """Return the type of a label in the built-in vocabulary, or None if it is not there.

    An unknown `sz_` code gets the type of its nearest known parent.
    """
    if "*" in label or "?" in label:  # A pattern, or a label that the annotator was unsure of
        return None
    words = spelling(label).split()
    if len(words) > 1 and words[-1] == "seizure" and words[0] not in ("no", "non"):
        words.pop()
    while " ".join(words) not in _TYPE_BY_SPELLING and len(words) > 2 and words[0] == "sz":
        words.pop()
    return _TYPE_BY_SPELLING.get(" ".join(words))


def named_type(label: str, overrides: Mapping[str, str]) -> str | None:
    """Return a label's type from an exact entry in `overrides`, else from `known_type`."""
    by_label = {key.lower(): code for key, code in overrides.items()}
    return by_label.get(label.strip().lower()) or known_type(label)


def matching_pattern(label: str, overrides: Mapping[str, str]) -> str | None:
    """Return the first key of `overrides` that matches the label as a glob, ignoring case."""
    return next((key for key in overrides if fnmatchcase(label.strip().lower(), key.lower())), None)


def event_type(label: str, overrides: Mapping[str, str]) -> str:
    """Return a label's type: by `named_type`, else by the user's patterns, else `unknown`."""
    pattern = matching_pattern(label, overrides)
    code = named_type(label, overrides) or (UNKNOWN if pattern is None else overrides[pattern])
    return "sz" if code in (ONSET, OFFSET) else code


def is_seizure(code: str) -> bool:
    """Whether a type is a seizure type, and not `bckg`, `ignore` or `unknown`."""
    return code.startswith("sz")
