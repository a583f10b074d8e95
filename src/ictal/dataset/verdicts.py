"""Readers' verdicts on disk: `<folder>/<recording's key>/<time>-<random>.json`.

Each verdict is a file of its own that never changes. A change of mind is a further file, which
names the ones that it replaces. So git merges any two branches, and no writer overwrites another.
"""

import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from ictal.core.digest import digest, file_sha256
from ictal.core.files import parse_document, read_text, to_json, write_durably
from ictal.core.messages import IctalError
from ictal.core.settings import Stored
from ictal.corpora.vocabulary import SEIZURE_TYPES

FORMAT = 1
FOLDER = "verdicts"
REASONS = ("artefact", "sleep", "normal rhythm", "interictal", "post-ictal", "other")
"""Why an event is rejected."""
_ID = re.compile(r"\d{8}T\d{12}Z-[0-9a-f]{8}")

Kind = Literal["seizure", "rejected", "unsure", "read", "undo"]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Span = tuple[Seconds, Seconds]


class Verdict(Stored):
    """What one reader concluded about one stretch of one recording."""

    format: int = FORMAT
    kind: Kind
    """`read` says that the stretch has no seizure but those that are labelled or marked."""
    span: Span
    """Its start and stop, in seconds from the recording's start."""
    subject: Span | None = None
    """The detection or label that was judged. Any part of it outside `span` is background."""
    type: Literal[*SEIZURE_TYPES] = "sz"  # type: ignore[valid-type]
    reason: str = ""
    note: str = ""
    reader: str
    by: Literal["person", "script"] = "person"
    model: str = ""
    """The digest of the bundle whose detections the reader saw."""
    replaces: list[str] = []  # noqa: RUF012
    """The ids of the reader's earlier verdicts that it overrules or, for `undo`, takes back."""
    id: str = ""
    """Its file's name: the time in UTC and a random part, so that ids sort by time."""

    @property
    def spans(self) -> list[Span]:
        """All the time that it is about."""
        return [self.span, *filter(None, [self.subject])]

    def lies_in(self, start_s: float, stop_s: float) -> bool:
        return start_s <= self.span[0] and self.span[1] <= stop_s

    def touches(self, start_s: float, stop_s: float) -> bool:
        return any(low < stop_s and start_s < high for low, high in self.spans)


def recording_key(sha256s: Iterable[str]) -> str:
    """Name a recording by the content of its signal files, whatever they are called."""
    return digest(sorted(sha256s))


def standing(verdicts: Iterable[Verdict]) -> list[Verdict]:
    """Return the verdicts that were neither taken back nor replaced, oldest first."""
    verdicts = sorted(verdicts, key=lambda one: one.id)
    undone = {name for one in verdicts if one.kind == "undo" for name in one.replaces}
    live = [one for one in verdicts if one.kind != "undo" and one.id not in undone]
    replaced = {name for one in live for name in one.replaces}
    return [one for one in live if one.id not in replaced]


@dataclass(frozen=True)
class Verdicts:
    """A folder of verdicts. It need not exist yet."""

    folder: Path

    def keys(self) -> set[str]:
        """The keys of the recordings that have any."""
        return {file.parent.name for file in self.folder.glob("[!.]*/[!.]*.json")}

    def digest(self) -> str | None:
        """Digest all of them, if there are any."""
        files = sorted(self.folder.glob("[!.]*/[!.]*.json"))
        return digest([(f.parent.name, f.name, file_sha256(f)) for f in files]) if files else None

    def history(self, key: str) -> list[Verdict]:
        """Read all that was ever said of a recording, oldest first. A file's copy counts once."""
        found = {one.id: one for one in map(_read, (self.folder / key).glob("[!.]*.json"))}
        return [found[name] for name in sorted(found)]

    def of(self, key: str) -> list[Verdict]:
        """Return the verdicts on a recording that stand."""
        return standing(self.history(key))

    def add(self, key: str, verdict: Verdict) -> Verdict:
        """Give a verdict its id, and return it once it is safely on disk."""
        name = f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}Z-{secrets.token_hex(4)}"
        document = verdict.replace(format=FORMAT).model_dump(exclude={"id"}, exclude_unset=True)
        write_durably(self.folder / key / f"{name}.json", to_json(document))
        return verdict.replace(id=name)


def _read(file: Path) -> Verdict:
    document = parse_document(read_text(file), FORMAT, file)
    name = match[0] if (match := _ID.search(file.stem)) else file.stem
    found = Verdict.parse(document | {"id": name}, file)
    if found.kind != "undo" and any(low >= high for low, high in found.spans):
        raise IctalError(f"{file} has a span that ends before it starts. Mend or delete it.")
    return found
