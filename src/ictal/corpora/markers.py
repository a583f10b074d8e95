"""Seizures among the free-text annotations inside a signal file."""

import re
from collections.abc import Iterable, Mapping

from ictal.core.errors import IctalError
from ictal.corpora.corpus import Label
from ictal.corpora.vocabulary import BACKGROUND, UNKNOWN, event_type, is_seizure
from ictal.signals.recording import Annotation

_EDGE = re.compile(
    r"(?<![^\W_])(?:(?P<start>start|onset|begin)|end|stop|offset)s?(?![^\W_])( of)?", re.IGNORECASE
)
_SUSPECT = re.compile(r"seiz|(?<![a-z])(sz|ictal|cris[ei]|anfall|aanval|convuls)", re.IGNORECASE)


def labels_in(annotations: Iterable[Annotation], overrides: Mapping[str, str]) -> list[Label]:
    """Keep the annotations that are labels, and pair the markers of a start and an end.

    Other text is a technician's note, which may name the patient, so it goes no further. Where it
    seems to speak of a seizure, the word that does so is kept for validation to ask about.
    """
    labels, opened = [], None
    for onset_s, duration_s, text in annotations:
        code, edge = event_type(text, overrides), _EDGE.search(text)
        rest = re.sub(r"[\s#_:-]*\d+$", "", _EDGE.sub("", text).strip(" _:-"))
        marks = (
            edge is not None
            and code != BACKGROUND
            and is_seizure(event_type(rest, overrides) if code == UNKNOWN else code)
        )
        if edge and marks and not duration_s:
            if bool(edge["start"]) == bool(opened):
                raise IctalError(_unpaired(opened.onset_s if opened else onset_s))
            if opened:
                labels.append(opened._replace(duration_s=onset_s - opened.onset_s))
            opened = None if opened else Label(onset_s, 0, rest if code == UNKNOWN else text)
        elif code != UNKNOWN or is_seizure(event_type(rest, overrides)):
            labels.append(Label(onset_s, duration_s or 0, rest if code == UNKNOWN else text))
        elif word := _SUSPECT.search(text):
            labels.append(Label(onset_s, duration_s or 0, f"*{word[0].lower()}*"))
    if opened:
        raise IctalError(_unpaired(opened.onset_s))
    return labels


def _unpaired(onset_s: float) -> str:
    return (
        f"the seizure marker at {onset_s:g} s has no partner. Mark both the start and the end, or "
        "list the recording's seizures in seizures.csv."
    )
