"""Seizures among the free-text annotations inside a signal file."""

import re
from collections.abc import Iterable, Mapping

from ictal.core.errors import IctalError
from ictal.corpora.corpus import Label
from ictal.corpora.vocabulary import event_type, is_seizure, matching_pattern, named_type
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
        if (label := _label(text, overrides)) is None:
            continue
        edge = _EDGE.search(text)
        if duration_s or not edge or not is_seizure(event_type(label, overrides)):
            labels.append(Label(onset_s, duration_s or 0, label))
        elif bool(edge["start"]) == bool(opened):
            raise IctalError(_unpaired(opened.onset_s if opened else onset_s))
        elif opened:
            labels.append(opened._replace(duration_s=onset_s - opened.onset_s))
            opened = None
        else:
            opened = Label(onset_s, 0, label)
    if opened:
        raise IctalError(_unpaired(opened.onset_s))
    return labels


def _label(text: str, overrides: Mapping[str, str]) -> str | None:
    """Reduce an annotation to a known label, or to the pattern that stands for it."""
    bare = re.sub(r"[\s#_:-]*\d+$", "", _EDGE.sub("", text).strip(" _:-"))
    named = (name for name in (text, bare) if named_type(name, overrides))
    suspect = _SUSPECT.search(text)
    asked = f"*{suspect[0].lower()}*" if suspect else None
    return next(named, None) or matching_pattern(text, overrides) or asked


def _unpaired(onset_s: float) -> str:
    return (
        f"the seizure marker at {onset_s:g} s has no partner. Mark both the start and the end, or "
        "list the recording's seizures in seizures.csv."
    )
