"""Who is who: a table of patients, and the signs that one person has been taken for two."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from ictal.core.messages import IctalError, some
from ictal.corpora.corpus import PATIENT_ID, Corpus, Entry
from ictal.corpora.listing import METADATA
from ictal.corpora.tables import Row, read_table

_COLUMNS = {
    "path": ("path", "folder", "file", "filename", "recording", "alias"),
    "patient": ("patient", "patientid", "subject", "subjectid", "participant", "participantid"),
}
_ADVICE = "say who is who in a patients.csv with the columns path and patient."
_PERSON = re.compile(r"(p|pt|pat|patient|paciente|sub|subj|subject|participant|id)?")
_GROUP = re.compile(
    r"((non?|with|without)?(seizures?|sz)(free)?|(inter|pre|post|non)?ictal|background|bckg|"
    r"(ab)?normals?|healthy|controls?|cases|patients|subjects|epilep\w*|positives?|negatives?|focal|"
    r"generali[sz]ed|adults?|children|pa?ediatrics?|neonat\w+|train(ing)?|test(ing)?|dev|eval|"
    r"val(idation)?|[np]?icu|emu|(ward|site|hospital|cent(er|re)|clinic|batch|cohort|station|room|"
    r"bed|export|year|group|class)s?\w{0,3}|data|raw|edfs?|eegs?|recordings)\d*|"
    r"(199\d|20[0-3]\d)(q[1-4]|[01]\d([0-3]\d)?)?"
)
_CLASS_WORD = re.compile(r"(?i)seizure|anf[aä]ll|cris[ei]|ictal|normal|background|\bward\b|icu\b")
_COPY_OR_SESSION = re.compile(
    r"(?<=\d)(\W*\(\d\)|[\W_]*(copy|(night|day|ses\w*|visit|part)\W*\d+))$"
)
_SESSION = re.compile(
    r"(s|ses|session|day|d|night|visit|v|study|run|rec|recording|part|admission|stay|exam)\d+\w*|"
    r"\d{6,}|" + _GROUP.pattern
)


def is_patient_table(path: Path) -> bool:
    """Whether the file is named as a corpus's table of patients."""
    return bool(re.fullmatch(r"patients\.(csv|tsv|txt|xlsx)", path.as_posix().lower()))


def assign_patients(root: Path, files: Sequence[Path], corpus: Corpus, *, whole: bool) -> None:
    """Apply any table of patients. If the corpus was read `whole`, note what looks wrong."""
    named: set[str] = set()
    for table in filter(is_patient_table, files):
        try:
            rows = read_table(root / table, _COLUMNS, required=[["path"], ["patient"]])
        except IctalError as error:
            corpus.note(table, "unused", f"it is not read: {error}")
            continue
        named |= _apply(corpus, table, rows, whole=whole)
        corpus.account(METADATA, [table])
    doubts = ("patient", PATIENT_ID)
    everyone = all(entry.path in named for entry in corpus.entries)
    corpus.problems = [
        problem
        for problem in corpus.problems
        if not (problem.check in doubts and (problem.path in named or everyone))
    ]
    guessed = {entry.patient for entry in corpus.entries if entry.path not in named}
    for twins in likely_twins(entry.patient for entry in corpus.entries) if whole else ():
        if guessed.intersection(twins):
            corpus.note("", PATIENT_ID, f"{twins_warning(twins)} Rename one, or {_ADVICE}")


def likely_twins(patients: Iterable[str]) -> list[list[str]]:
    """Group the ids that differ only in case, accents, punctuation, zeros or a usual affix."""
    groups = defaultdict(list)
    for patient in sorted(set(patients)):
        letters = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", patient.casefold()))
        pieces = re.split(r"(\d+)", _COPY_OR_SESSION.sub("", letters))
        key = [p.lstrip("0") if p.isdigit() else re.sub(r"[\W_]", "", p) for p in pieces]
        if len(key) > 1 and _PERSON.fullmatch(key[0]):
            key[0] = ""
        groups[tuple(key)].append(patient)
    return [ids for ids in groups.values() if len(ids) > 1]


def is_bare_number(patient: str) -> bool:
    """Whether an id is a number with at most a usual prefix, as in `7`, `s07` or `patient7`."""
    letters = re.sub(r"[\W\d_]", "", patient.casefold())
    return len(letters) < 2 or bool(_PERSON.fullmatch(letters))


def twins_warning(twins: Sequence[str]) -> str:
    return f"the patients {some(twins, separator=' and ')} count as several, but may be one person."


def doubt_folders(entries: Sequence[Entry], base: Path) -> str | None:
    """Say whom ictal takes for patients, if the folders under `base` may be something else."""
    inner = [Path(e.path).relative_to(base).parts for e in entries if base in Path(e.path).parents]
    tops, seconds = {parts[0] for parts in inner if len(parts) > 1}, defaultdict(set)
    for top, second, *_ in (parts for parts in inner if len(parts) > 2):
        seconds[_bare(second)].add(top)
    groups = [top for top in tops if _GROUP.fullmatch(_bare(top))]
    # Hospital numbers and "control 7" are people. A year or a class holds several of them.
    groups = [top for top in groups if seconds or not top[-1].isdigit() or len(groups) == len(tops)]
    groups = [top for top in groups if not re.fullmatch(r"(control|healthy|normal)\d+", _bare(top))]
    people = [name for name in seconds if not _SESSION.fullmatch(name)]
    numbered = [name for name in people if re.fullmatch(rf"{_PERSON.pattern[:-1]}\d+", name)]
    shared = [
        name for name in people if len(seconds[name]) > 1 and not re.fullmatch(r"\d\d?", name)
    ]
    groups += [top for top in tops if _CLASS_WORD.search(top) and not re.search(r"\d", top)]
    if not (groups or numbered or shared or (len(tops) == 1 and len(seconds) > 1)):
        return None
    patients = some(sorted({entry.patient for entry in entries}))
    return (
        f"the patients are taken to be {patients}, after the top folders. If those are classes, "
        f"years or wards, one person can be in both training and testing: {_ADVICE}"
    )


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def normalised(text: str) -> str:
    """Normalise a name's letter case, spaces and Unicode form, so that names can be compared."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def id_key(text: str) -> str:
    """Normalise a patient id. Excel drops leading zeros, so `007` and `7` are one patient."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", normalised(text))


def _apply(corpus: Corpus, table: Path, rows: Sequence[Row], *, whole: bool) -> set[str]:
    """Give each recording the patient of the row that names it most exactly. Return their paths."""
    spelling: dict[str, str] = {}
    by_path: dict[tuple[str, ...], tuple[str, Row]] = {}
    for row in (row for row in rows if not row.is_total):
        parts = tuple(id_key(p) for p in re.split(r"[\\/]+", row.text("path")) if p.strip(" ."))
        patient = spelling.setdefault(id_key(row.text("patient")), row.text("patient"))
        if by_path.setdefault(parts, (patient, row))[0] != patient:
            raise row.error(f"{row.text('path')!r} is also given to {by_path[parts][0]}. Keep one.")
    named, used = set(), set()
    for entry in corpus.entries:
        *folders, name = map(id_key, Path(entry.path).parts)
        stem = id_key(Path(entry.path).stem)
        # A file's name comes first, then a path from the top, and then the deepest folder.
        places = [(start, len(folders) + 1) for start in range(len(folders) + 1)]
        places += [(0, stop) for stop in range(len(folders), 0, -1)]
        places += [(at, stop) for stop in range(len(folders), 1, -1) for at in range(1, stop)]
        runs = [(*folders, last)[start:stop] for start, stop in places for last in (name, stem)]
        matches = [run for run in (*runs, (id_key(entry.patient),)) if run in by_path]
        if matches:
            entry.patient = by_path[matches[0]][0]
            named.add(entry.path)
            used.update(matches)
    if whole and (idle := [row.text("path") for at, (_, row) in by_path.items() if at not in used]):
        corpus.note(table, "unused", f"these paths match no recording: {some(idle)}.")
    return named
