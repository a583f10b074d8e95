"""Seizures among the free-text annotations inside a signal file."""

import re
from collections.abc import Iterable, Mapping

from ictal.core.messages import IctalError
from ictal.corpora.corpus import Label
from ictal.corpora.vocabulary import event_type, is_seizure, matching_pattern, named_type
from ictal.signals.recording import Annotation

_EDGE = re.compile(
    r"(?<![^\W_])((eeg|clinical) )?((?P<start>start|onset|begin|on)|end|stop|offset|off)s?"
    r"(?![^\W_])( of)?",
    re.IGNORECASE,
)
_SEIZURE_WORDS = (
    r"seiz(?:ure)?|ictal|anfall|aanval|convuls|myoclon|"
    r"\b(?:sz|cris[ei]|f?[bg]tcs?|absence|a?tonic|clonic|spasms?)\b"
)
_QUALIFIERS = r"\b(?:no[nt]?|pre|post|inter|possible|suspected|psychogenic|button|alarm)\b"
_MARKER_S = 2
"""Recorders give a bare marker a token length, up to this."""
_SAME_ONSET_S = 60


def labels_in(annotations: Iterable[Annotation], overrides: Mapping[str, str]) -> list[Label]:
    """Keep the annotations that are labels, and pair the markers of a start and an end.

    Other text is a technician's note, which may name the patient, so it goes no further. Where it
    seems to speak of a seizure, the words that do so are kept for validation to ask about.
    """
    others, seizures = [], list[Label]()
    endable = waiting = (
        False  # Whether the last seizure may have an end marker, and whether it must.
    )
    for onset_s, duration_s, typed in annotations:
        text = re.sub(r"(?<=[a-z])(?=Start|Onset|End|Stop|Offset)", " ", typed)
        if (name := _label(text, overrides)) is None:
            continue
        label, edge = Label(onset_s, duration_s or 0, name), _EDGE.search(text)
        if not is_seizure(event_type(name, overrides)):
            others.append(label)
        elif edge and not edge["start"]:
            if not endable:
                raise _unpaired(label)
            seizures[-1] = seizures[-1]._replace(duration_s=onset_s - seizures[-1].onset_s)
            endable = waiting = False
        elif not waiting:
            seizures.append(label)
            endable, waiting = True, label.duration_s <= (_MARKER_S if edge else 0)
        elif onset_s - seizures[-1].onset_s > _SAME_ONSET_S:  # Else it is the clinical onset.
            raise _unpaired(seizures[-1])
    if waiting:
        raise _unpaired(seizures[-1])
    return seizures + others


def _label(text: str, overrides: Mapping[str, str]) -> str | None:
    """Reduce an annotation to a known label, or to a pattern that stands for it."""
    bare = re.sub(r"[\s#_:-]*\d+$", "", _EDGE.sub("", text).strip(" _:-"))
    plain = text.lower().replace("_", " ")
    words = re.findall(f"{_SEIZURE_WORDS}|{_QUALIFIERS}", plain)
    asked = f"*{'*'.join(words)}*" if re.search(_SEIZURE_WORDS, plain) else None
    named = (name for name in (text, bare, asked) if name and named_type(name, overrides))
    return next(named, None) or matching_pattern(text, overrides) or asked


def _unpaired(marker: Label) -> IctalError:
    return IctalError(
        f"the seizure marker at {marker.onset_s:g} s has no partner. Mark both the start and the "
        "end, or list the recording's seizures in seizures.csv."
    )
