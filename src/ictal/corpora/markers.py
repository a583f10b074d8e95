"""Finding seizures among the free-text annotations inside a signal file."""

import re
from collections.abc import Iterable, Mapping

from ictal.core.messages import IctalError
from ictal.corpora.corpus import Label
from ictal.corpora.vocabulary import event_type, is_seizure, matching_pattern, named_type
from ictal.signals.recording import Annotation

_START_OR_END = re.compile(
    r"(?<![^\W_])((eeg|clinical) )?((?P<start>start|onset|begin|on)|end|stop|offset|off)s?"
    r"(?![^\W_])( of)?",
    re.IGNORECASE,
)
_SEIZURE_WORDS = (
    r"seiz(?:ure)?|ictal|anfall|aanval|convuls|myoclon|"
    r"\b(?:sz|cris[ei]|f?[bg]tcs?|absence|a?tonic|clonic|spasms?)\b"
)
_QUALIFIERS = r"\b(?:no[nt]?|pre|post|inter|possible|suspected|psychogenic|button|alarm)\b"
_MAX_MARKER_S = 2
"""Some recorders give a point marker a nominal duration. Up to this, it counts as a point."""
_SAME_ONSET_S = 60
"""A second start marker within this time of the first is the same seizure's clinical onset."""


def labels_from_annotations(
    annotations: Iterable[Annotation], overrides: Mapping[str, str]
) -> list[Label]:
    """Turn a recording's annotations into labels, pairing seizures' start and end markers.

    `overrides` is the user's own mapping of labels to types. A start or end marker without its
    partner is an error.

    Text that is not a known label is dropped, since a technician's note may name the patient. If it
    seems to mention a seizure, only those words are kept, as a pattern such as
    `*possible*seizure*`. Validation then asks the user to map that pattern to a type.
    """
    others, seizures = [], list[Label]()
    # Whether an end marker may follow the last seizure, and whether one must.
    may_end = must_end = False
    for onset_s, duration_s, original in annotations:
        text = re.sub(r"(?<=[a-z])(?=Start|Onset|End|Stop|Offset)", " ", original)
        if (name := _reduce_to_label(text, overrides)) is None:
            continue
        label, edge = Label(onset_s, duration_s or 0, name), _START_OR_END.search(text)
        if not is_seizure(event_type(name, overrides)):
            others.append(label)
        elif edge and not edge["start"]:
            if not may_end:
                raise _unpaired_error(label)
            seizures[-1] = seizures[-1]._replace(duration_s=onset_s - seizures[-1].onset_s)
            may_end = must_end = False
        elif not must_end:
            seizures.append(label)
            may_end, must_end = True, label.duration_s <= (_MAX_MARKER_S if edge else 0)
        elif onset_s - seizures[-1].onset_s > _SAME_ONSET_S:  # Else it is the clinical onset.
            raise _unpaired_error(seizures[-1])
    if must_end:
        raise _unpaired_error(seizures[-1])
    return seizures + others


def _reduce_to_label(text: str, overrides: Mapping[str, str]) -> str | None:
    """Reduce an annotation's text to a known label or a pattern, or to None to drop it."""
    bare = re.sub(r"[\s#_:-]*\d+$", "", _START_OR_END.sub("", text).strip(" _:-"))
    plain = text.lower().replace("_", " ")
    words = re.findall(f"{_SEIZURE_WORDS}|{_QUALIFIERS}", plain)
    pattern = f"*{'*'.join(words)}*" if re.search(_SEIZURE_WORDS, plain) else None
    named = (name for name in (text, bare, pattern) if name and named_type(name, overrides))
    return next(named, None) or matching_pattern(text, overrides) or pattern


def _unpaired_error(marker: Label) -> IctalError:
    return IctalError(
        f"the seizure marker at {marker.onset_s:g} s has no partner. Mark both the start and the "
        "end, or list the recording's seizures in seizures.csv."
    )
