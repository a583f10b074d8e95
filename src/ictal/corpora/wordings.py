"""What the free text of one annotation means.

A text is a seizure only if every word of it is known, so that "no seizure" and "seizure of his
brother" are not. No word that is not in these lists or the user's own ever leaves this module,
since a technician's note may name the patient.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import suppress
from difflib import SequenceMatcher
from functools import lru_cache
from typing import Literal, NamedTuple

from ictal.corpora.vocabulary import (
    BACKGROUND,
    OFFSET,
    ONSET,
    UNKNOWN,
    event_type,
    is_seizure,
    known_type,
    matching_pattern,
    named_type,
)


def _folded(text: str) -> str:
    """Drop letter case and accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))


def _words(text: str) -> frozenset[str]:
    return frozenset(_folded(text).split())


# These mean a seizure wherever they stand. Beside an unknown word, the user is asked.
_SEIZURE = _words(
    "seizure seizures seiz sz szs szr ictal convulsion convulsions epilepticus ncse anfall anfälle "
    "krampfanfall aanval anfald crise crises crisi crisis convulsão convulsione napad záchvat "
    "kohtaus roham nöbet criză приступ припадок напад судороги κρίση نوبة تشنج התקף "
    "癫痫发作 癲癇發作 发作 發作 抽搐 惊厥 発作 痙攣 けいれん 발작 경련"
)
# These have other meanings too, so they count only where all the words are known.
_SEIZURE_IF_PLAIN = _words(
    "fit fits seizing kramp krampe krampf insult toeval ueo eec приступа napadu"
)
_TYPES = {
    **{"cps": "fias", "sps": "fas", "absences": "absence", "petit mal": "absence"},
    **{"grand mal": "gtc", "spasms": "seizure", "spasm": "seizure"},
}
_STARTS = _words(
    "start starts started starting onset onsets begin begins began beginning on ueo eec beginn "
    "anfang début inicio comienzo inizio aanvang početak początek začátek alku börjar "
    "başlang\u0131ç начало початок έναρξη 开始 開始 起始 시작"
)
_ENDS = _words(
    "end ends ended ending stop stops stopped offset offsets off over finish finished termination "
    "ceased resolved ende fin fim final término fine einde eind slut slutt loppu koniec konec "
    "bitiş sonu конец окончание кінець λήξη 结束 結束 终止 終了 종료 끝"
)
_ASPECTS = {
    **dict.fromkeys(_words("eeg electrographic electrical electric ueo eec"), "eeg"),
    **dict.fromkeys(
        _words("clinical clin klinisch klinischer clinique clinica clinico"), "clinical"
    ),
}
_DETAILS = _words(
    "of the a de da della du la le di van des der with to and no nr num number event marker mark "
    "response userdefined "
    "comment note annotation stimulus activity pattern episode status epileptic electroclinical "
    "subclinical typical atypical brief short long prolonged habitual nocturnal motor focal "
    "partial complex simple aware impaired awareness generalized generalised secondary secondarily "
    "tonic clonic convulsive nonconvulsive left right bilateral l r lt rt side sided hemisphere "
    "temporal "
    "frontal parietal occipital central lobe anterior posterior mesial frontotemporal links rechts "
    "gauche droite izquierda derecha epileptischer epileptische épileptique epileptica epilettica "
    "epileptisk epileptiskt convulsiva padaczkowy эпилептический "
    "癫痫 癲癇 てんかん 뇌전증"
)
_ROUTINE = _words(
    "eye eyes open opened closed close eo ec blink photic stimulation stim ps ips hz flash hv hvt "
    "hyperventilation post min s sec impedance impedances imp check calibration cal bio montage "
    "change filter gain recording record rec acquisition paused pause resumed resume new segment "
    "boundary edge bad video camera lights light sleep stage awake wake drowsy asleep n w rem nrem "
    "movement artifact artefact electrode reset augen auf zu yeux ouverts fermés"
)
_OF_RECORDING = _words("eeg of the r")
_UNSPACED = re.compile(
    "|".join(
        sorted(
            (word for word in _SEIZURE | _STARTS | _ENDS | _DETAILS if word > "\u2e80"),
            key=lambda word: (-len(word), word),
        )
    )
)
_JOINED_EDGE = re.compile(r"\b(sz|seizure|anfall)s?((on|off)(set)?|start|stop|beginn?|ende?)\b")
_CLOCK = re.compile(r"\d+[:.]\d\d([:.]\d+)*")
_CODE_PAGES = ("utf-8", "gbk", "shift_jis", "big5", "euc_kr", "cp1251", "koi8_r", "cp1250",
               "cp1253", "cp1254", "cp1255", "cp1256")  # fmt: skip

_EDGE_IN_A_LABEL = re.compile(
    r"(?<![^\W_])((eeg|clinical) )?(start|onset|begin|on|end|stop|offset|off)s?(?![^\W_])( of)?",
    re.IGNORECASE,
)
_MENTIONS = (
    r"seiz(?:ure)?|ictal|anfall|aanval|convuls|myoclon|"
    r"\b(?:sz|cris[ei]|f?[bg]tcs?|absence|a?tonic|clonic|spasms?)\b"
)
_QUALIFIERS = (
    r"\b(?:no[nt]?|pre|post|inter|possible|suspected|psychogenic|button|alarm|"
    r"keine?|geen|pas|sin|sem|nessuna|ingen|brak|нет|без)\b|[无無未]|间期|間欠期|なし|없"
)

Edge = Literal["start", "end"]


class Meaning(NamedTuple):
    """What one annotation's text says."""

    label: str | None
    """A known label, one of the user's, or the text's key words as a pattern such as
    `*possible*seizure*`, which validation asks the user to map. None if it says none of that."""
    edge: Edge | None = None
    aspect: str = ""
    """`eeg` or `clinical`, if it says which onset or end it is."""
    number: int | None = None
    """The seizure's number, as in `Seizure 2 end`."""
    bare: bool = False
    """Whether it is only an edge, such as `End`, that does not say of what."""
    routine: bool = False
    """Whether it is a recorder's or a technician's usual note, such as `Eyes closed`."""


def meaning_of(text: str, overrides: Mapping[str, str]) -> Meaning:
    """Read an annotation. `overrides` is the user's own mapping of labels to types."""
    return _meaning(text, tuple(overrides.items()))


def type_in_table(label: str, overrides: Mapping[str, str]) -> str:
    """Return the type of a table's label, which may be any plain wording of a whole seizure."""
    if (code := event_type(label, overrides)) != UNKNOWN or "*" in label:
        return code
    plain = meaning_of(label, overrides)
    return event_type(plain.label, overrides) if plain.label and not plain.edge else UNKNOWN


def readable(text: str) -> str:
    """Decode a text again if it was in a code page in which it mentions a seizure or an edge."""
    known = _SEIZURE | _STARTS | _ENDS
    if text.isascii() or known & set(_split(text)):
        return text
    return next((one for one in _in_other_code_pages(text) if known & set(_split(one))), text)


@lru_cache(maxsize=4096)
def _meaning(original: str, mapping: tuple[tuple[str, str], ...]) -> Meaning:
    overrides = dict(mapping)
    text = re.sub(r"(?<=[a-z])(?=Start|Onset|End|Stop|Offset)", " ", readable(original))
    tokens = _split(_CLOCK.sub(" ", text))
    words = [token for token in tokens if not token.isdigit()]
    starts, ends = bool(_STARTS.intersection(words)), bool(_ENDS.intersection(words))
    edge: Edge | None = None if starts == ends else "start" if starts else "end"
    label = _label(original, text, tokens, overrides)
    if label and (code := named_type(label, overrides)) in (ONSET, OFFSET):
        edge = "start" if code == ONSET else "end"
    rest = set(words) - _STARTS - _ENDS
    routine = bool(rest & _ROUTINE) and rest <= _ROUTINE | _OF_RECORDING
    return Meaning(
        label,
        edge,
        aspect=next((_ASPECTS[word] for word in words if word in _ASPECTS), ""),
        number=next((int(t) for t in tokens if t.isdecimal() and len(t) < 4), None),
        bare=bool(edge) and rest <= {*_ASPECTS, "event", "of"},
        routine=routine,
    )


def _label(original: str, text: str, tokens: list[str], overrides: Mapping[str, str]) -> str | None:
    """The user's own names outrank the built-in wordings, and those outrank a bare `*`."""
    bare = re.sub(r"[\s#_:-]*\d+$", "", _EDGE_IN_A_LABEL.sub("", text).strip(" _:-"))
    pattern = _pattern(text, tokens)
    names = (original, text, bare, pattern)
    if name := next((name for name in names if name and _is_named(name, overrides)), None):
        return name
    own = {key: code for key, code in overrides.items() if key != "*"}
    matched = matching_pattern(text, own) or matching_pattern(original, own)
    return matched or _plain_label(text, tokens) or matching_pattern(text, overrides) or pattern


def _is_named(text: str, overrides: Mapping[str, str]) -> bool:
    """A code such as `sz_foc_x` is known by its start, but a sentence that begins so is not."""
    if re.match(r"(?i)sz\W+\w+\W*\s\w", text.strip()):
        return text.strip().lower() in map(str.lower, overrides)
    return named_type(text, overrides) is not None


def _pattern(text: str, tokens: list[str]) -> str | None:
    """Keep only the words that mention a seizure, and those that may deny it."""
    lower = text.lower().replace("_", " ")
    if re.search(_MENTIONS, lower):
        return f"*{'*'.join(re.findall(f'{_MENTIONS}|{_QUALIFIERS}', lower))}*"
    if mentions := [token for token in tokens if token in _SEIZURE]:
        return f"*{'*'.join([*re.findall(_QUALIFIERS, lower), *mentions])}*"
    return None


def _plain_label(text: str, tokens: list[str]) -> str | None:
    """Return the type that a text names, or `seizure`, if it says nothing that is not known."""
    phrase = re.sub(r"\bnon convulsive\b", "nonconvulsive", " ".join(tokens))
    # "No" is only known before a number, and "3 cps" are cycles per second.
    if re.search(r"[?\uff1f]", text) or re.search(r"\bno\b(?! \d+( |$))|^no\b|\d [cs]ps\b", phrase):
        return None
    for wording, known in _TYPES.items():
        phrase = re.sub(rf"\b{wording}\b", known, phrase)
    words = [word for word in phrase.split() if not word.isdigit()]
    runs = (" ".join(words[at : at + n]) for n in (5, 4, 3, 2, 1) for at in range(len(words)))
    types = [run for run in runs if is_seizure(known_type(run) or BACKGROUND)]
    named = {word for word in words if word in types and word not in _DETAILS}
    if not set(words) <= {
        *_SEIZURE,
        *_SEIZURE_IF_PLAIN,
        *_STARTS,
        *_ENDS,
        *_ASPECTS,
        *_DETAILS,
        *named,
    }:
        return None
    # "EEG onset" is a seizure's, but "EEG start" may be the recording's.
    is_onset = "onset" in words and bool(_ASPECTS.keys() & set(words))
    if not (named or is_onset or (_SEIZURE | _SEIZURE_IF_PLAIN) & set(words)):
        return None
    return next((run for run in types if known_type(run) != "sz"), "seizure")


def _split(text: str) -> list[str]:
    """Split a text into words and numbers, and mend the misspellings of "seizure"."""
    spaced = _UNSPACED.sub(r" \g<0> ", _folded(text))
    spaced = _JOINED_EDGE.sub(r"\1 \2", spaced)
    return [
        "seizure" if _is_misspelt(token) else token
        for token in re.findall(r"[^\W\d_]+|\d+", spaced)
    ]


def _is_misspelt(word: str) -> bool:
    if not (word.startswith("s") and 5 <= len(word) <= 8) or word in ("seized", "seizes", "seize"):
        return False
    return SequenceMatcher(None, word.removesuffix("s"), "seizure").ratio() > 0.8


def _in_other_code_pages(text: str) -> Iterator[str]:
    """Yield what a text's bytes say in other code pages, if it was read as Windows-1252."""
    with suppress(UnicodeError):
        raw = b"".join(c.encode("latin-1" if c <= "\xff" else "cp1252") for c in text)
        for page in _CODE_PAGES:
            with suppress(UnicodeError):
                yield raw.decode(page)
