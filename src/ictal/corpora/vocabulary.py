"""One vocabulary of seizure types: ILAE 2017, as SzCORE spells it."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase

BACKGROUND = "bckg"
IGNORED = "ignore"
"""Time that is neither seizure nor background, such as an impedance check."""
UNKNOWN = "unknown"
"""A label that is not understood. Validation refuses it."""


def _branch(stem: str, leaves: str) -> list[str]:
    return [stem, *(f"{stem}_{leaf}" for leaf in leaves.split())]


SEIZURE_TYPES = (
    *("sz", "sz_foc", "sz_foc_a", "sz_foc_ia", "sz_foc_f2b", "sz_gen", "sz_uo"),
    *(
        code
        for stem in ("sz_foc_a", "sz_foc_ia", "sz_foc_ua")
        for code in (
            *_branch(f"{stem}_m", "automatisms atonic clonic spasms hyperkinetic myoclonic tonic"),
            *_branch(f"{stem}_nm", "autonomic behavior cognitive emotional sensory"),
            f"{stem}_um",
        )
    ),
    *_branch("sz_gen_m", "tonicClonic clonic tonic myoTC myoAtonic atonic spasms"),
    *_branch("sz_gen_nm", "typical atypical myoclonic eyelidMyio"),
    *_branch("sz_uo_m", "tonicClonic spasms"),
    *_branch("sz_uo_nm", "behavior"),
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
    """Reduce a label to its words, in lower case."""
    return " ".join(re.findall(r"[^\W_]+", label.lower()))


_TYPES = {spelling(code): code for code in SEIZURE_TYPES} | TUSZ_TYPES
_TYPES |= {word: code for code, words in _SYNONYMS.items() for word in words.split(", ")}


def known_type(label: str) -> str | None:
    """Return the type that a label stands for. A new `sz_` code gets its nearest known parent."""
    if "*" in label or "?" in label:  # A pattern, or a doubt
        return None
    words = spelling(label).split()
    if len(words) > 1 and words[-1] == "seizure" and words[0] not in ("no", "non"):
        words.pop()
    while " ".join(words) not in _TYPES and len(words) > 2 and words[0] == "sz":
        words.pop()
    return _TYPES.get(" ".join(words))


def named_type(label: str, overrides: Mapping[str, str]) -> str | None:
    """Map a label by the user's own entries, or else by the vocabulary."""
    mine = {key.lower(): code for key, code in overrides.items()}
    return mine.get(label.strip().lower()) or known_type(label)


def matching_pattern(label: str, overrides: Mapping[str, str]) -> str | None:
    return next((key for key in overrides if fnmatchcase(label.strip().lower(), key.lower())), None)


def event_type(label: str, overrides: Mapping[str, str]) -> str:
    """Map a label by its name, or failing that by the first of the user's patterns that fits."""
    pattern = matching_pattern(label, overrides)
    return named_type(label, overrides) or (UNKNOWN if pattern is None else overrides[pattern])


def is_seizure(code: str) -> bool:
    return code.startswith("sz")
