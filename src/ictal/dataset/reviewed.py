"""Laying readers' verdicts over the labels in a corpus's catalog."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from ictal.core.messages import counted
from ictal.corpora.corpus import LABELS, Corpus, Entry, Event
from ictal.corpora.vocabulary import is_seizure
from ictal.dataset.catalog import Catalog, Row, table_of
from ictal.dataset.consensus import Consensus
from ictal.dataset.records import Record
from ictal.dataset.verdicts import Verdicts, recording_key

CHECK = "verdicts"


def has_labels(entry: Entry, corpus: Corpus) -> bool:
    """Whether the corpus says of this recording where its seizures are, if only that it has none.

    The public layouts list every seizure. A plain folder's table says nothing of a recording that
    it leaves out, which may never have been read.
    """
    is_listed = corpus.layout != "plain" and LABELS in corpus.files.values()
    return entry.labelled or is_listed or any(is_seizure(event.type) for event in entry.events)


def key_of(record: Record) -> str:
    return recording_key(record.files.values())


def with_verdicts(catalog: Catalog, corpus: Corpus, verdicts: Verdicts) -> Catalog:
    """Return one corpus's catalog with the settled labels, and a note of what that changed."""
    records, known = catalog.records(), verdicts.keys()
    said = {r.id: own for r in records if key_of(r) in known and (own := verdicts.of(key_of(r)))}
    if not said:
        return catalog
    name, entries = records[0].corpus, {entry.path: entry for entry in corpus.entries}
    labelled = {
        record.id: record.background or has_labels(entries[record.id[len(name) + 1 :]], corpus)
        for record in records
    }
    rows: dict[str, list[Row]] = {"events": [], "spans": [], "reviews": [], "problems": []}
    unread_s = 0.0
    for record in (record for record in records if record.id in said):
        own, end_s = said[record.id], record.timeline.end_s
        settled = Consensus(own, record.events, end_s, labelled=labelled[record.id])
        events = settled.events()
        kept = [
            span for span in record.spans if _lies_in_one(span, set(events) & set(record.events))
        ]
        for table, found in (("events", events), ("spans", kept)):
            rows[table] += [(record.id, e.type, e.label, e.onset_s, e.duration_s) for e in found]
        sources = sorted({(one.model, one.by) for one in own})
        rows["reviews"] += [(record.id, model, by, None, None) for model, by in sources]
        rows["reviews"] += [(record.id, "", "", *span) for span in settled.rejected()]
        unread_s += sum(event.duration_s for event in events if event.label == "unread")
        if record.background and any(is_seizure(event.type) for event in events):
            message = (
                "a reader marked a seizure in it, but its corpus has the role background, where "
                f"every alarm counts as false. Set corpora.{name}.role to train."
            )
            rows["problems"].append((record.id, "background", message, "error"))
    # Where only verdicts label a corpus, a recording that has none was never read.
    unopened = [] if any(labelled.values()) else [r.id for r in records if r.id not in said]
    count = counted(sum(map(len, said.values())), "verdict")
    note = f"Its labels include {count} on {counted(len(said), 'recording')}."
    if unread_s:
        note += f" {unread_s:.0f} s of those have no label and were not read, so they are ignored."
    if unopened:
        note += f" Left out, with neither label nor verdict: {counted(len(unopened), 'recording')}."
    rows["problems"].append((name, CHECK, note, "note"))
    stale = catalog.problems["check"].eq("no seizures") & any(
        is_seizure(str(row[1])) for row in rows["events"]
    )
    rest = replace(
        catalog,
        events=catalog.events[~catalog.events["recording"].isin(said)],
        spans=catalog.spans[~catalog.spans["recording"].isin(said)],
        problems=catalog.problems[~stale],
    )
    return rest.adding({table: table_of(table, own) for table, own in rows.items()}).without(
        unopened
    )


def _lies_in_one(span: Event, seizures: set[Event]) -> bool:
    return any(0 <= span.onset_s - one.onset_s < one.duration_s for one in seizures)


def note_on_verdicts(catalog: Catalog) -> list[str]:
    """Return what `with_verdicts` noted of each corpus."""
    own = catalog.problems[catalog.problems["check"] == CHECK]
    return [f"{name}: {note}" for name, note in zip(own["recording"], own["message"], strict=True)]


def why_unused(verdicts: Verdicts, keys: Collection[str]) -> list[str]:
    """Say so if some verdicts are on none of the recordings that have these keys."""
    if not (idle := sorted(key for key in verdicts.keys() - set(keys) if verdicts.of(key))):
        return []
    return [
        f"the verdicts on {counted(len(idle), 'recording')} are not used, since none of these "
        f"recordings has that content. One is in {verdicts.folder.name}/{idle[0]}. A recording "
        "loses its verdicts if its file is changed, even in the header."
    ]


def why_favoured(records: Sequence[Record]) -> list[str]:
    """Say so if some labels came from reviewing a model's detections, or from a script."""
    reviewed = [record for record in records if record.review]
    sources = {source for record in records if record.review for source in record.review.sources}
    models, found = sorted({model for model, _ in sources if model}), []
    if models:
        found.append(
            f"The labels of {counted(len(reviewed), 'recording')} come in part from reviewing the "
            f"detections of the bundle {' and '.join(models)}. They favour it and models like it, "
            "since seizures that it missed may be unmarked."
        )
    if any(by == "script" for _, by in sources):
        found.append("Verdicts behind these labels were made by a script, and not by a reader.")
    return found
