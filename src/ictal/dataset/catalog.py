"""The catalog: Parquet tables that describe recordings and point at the user's files."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from ictal.core.files import atomic_folder, read_document, write_json
from ictal.corpora.corpus import Event
from ictal.dataset.record import Record
from ictal.signals.channels import Channel, in_context
from ictal.signals.recording import Segment

FORMAT = 1


def _columns(text: str = "", real: str = "", other: Mapping[str, str] = {}) -> dict[str, str]:
    return (
        dict.fromkeys(text.split(), "string") | dict.fromkeys(real.split(), "float64") | {**other}
    )


# A recording's id is `<corpus>/<path>` and a patient's is `<corpus>/<id>`, so corpora never clash.
SCHEMAS = {
    "corpora": _columns("corpus layout role", other={"simulated": "bool"}),
    "recordings": _columns("recording corpus patient part digest", "duration_s end_s"),
    "files": _columns("recording path sha256"),
    "segments": _columns("recording", "onset_s duration_s"),
    "channels": _columns(
        "recording label name kind unit", "sfreq std_uv typical_uv flat_share clipped_share"
    ),
    "events": _columns("recording type label", "onset_s duration_s"),
    "problems": _columns("recording check message severity"),
}


@dataclass(frozen=True)
class Catalog:
    """A recording whose file could not be read has no digest, and no channels or segments."""

    corpora: pd.DataFrame
    recordings: pd.DataFrame
    files: pd.DataFrame
    segments: pd.DataFrame
    channels: pd.DataFrame
    events: pd.DataFrame
    problems: pd.DataFrame

    @classmethod
    def from_rows(cls, rows: Mapping[str, Sequence[Mapping[str, Any]]]) -> Self:
        return cls(
            **{
                name: pd.DataFrame(list(rows.get(name, ())), columns=list(schema)).astype(schema)
                for name, schema in SCHEMAS.items()
            }
        )

    @classmethod
    def join(cls, catalogs: Sequence[Self]) -> Self:
        return cls(
            **{
                name: pd.concat([getattr(one, name) for one in catalogs], ignore_index=True)
                for name in SCHEMAS
            }
        )

    @classmethod
    def load(cls, folder: Path) -> Self:
        read_document(folder / "catalog.json", FORMAT)
        return cls(**{name: pd.read_parquet(folder / f"{name}.parquet") for name in SCHEMAS})

    def save(self, folder: Path) -> None:
        with atomic_folder(folder) as draft:
            write_json(draft / "catalog.json", {"format": FORMAT})
            for name in SCHEMAS:
                getattr(self, name).to_parquet(draft / f"{name}.parquet", index=False)

    def without(self, recordings: Collection[str]) -> Self:
        tables = {name: getattr(self, name) for name in SCHEMAS if name != "corpora"}
        kept = {
            n: t[~t["recording"].isin(recordings)].reset_index(drop=True) for n, t in tables.items()
        }
        return type(self)(corpora=self.corpora, **kept)

    def rows(self, table: str) -> dict[str, list[Any]]:
        """Group the rows of a table by recording."""
        grouped = defaultdict(list)
        for row in getattr(self, table).itertuples(index=False):
            grouped[row.recording].append(row)
        return grouped

    def records(self) -> list[Record]:
        """Return the readable recordings, in order of id."""
        files, segments, channels, events = map(
            self.rows, ("files", "segments", "channels", "events")
        )
        table = self.recordings.dropna(subset="digest").merge(self.corpora, on="corpus")
        rows: Iterable[Any] = table.sort_values("recording").itertuples()
        return [
            Record(
                id=row.recording,
                corpus=row.corpus,
                patient=row.patient,
                part="test" if row.role == "test" else None if pd.isna(row.part) else row.part,
                simulated=row.simulated,
                digest=row.digest,
                files={file.path: file.sha256 for file in files[row.recording]},
                segments=[Segment(s.onset_s, s.duration_s) for s in segments[row.recording]],
                channels=in_context(
                    [Channel.from_label(c.label, c.sfreq, c.unit) for c in channels[row.recording]]
                ),
                events=[
                    Event(e.onset_s, e.duration_s, e.type, e.label) for e in events[row.recording]
                ],
            )
            for row in rows
        ]
