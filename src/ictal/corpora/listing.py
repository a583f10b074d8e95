"""The files of a corpus: finding them all, and saying what became of each.

`survey` sets aside the files that no reader is to see. After a reader has taken what it knows,
`account_for_the_rest` gives each file that is left a reason, or makes it a problem.
"""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from ictal.corpora.corpus import Corpus
from ictal.signals.formats import (
    FOLDER_SUFFIXES,
    SUFFIXES,
    has_its_signature,
    is_continuation,
    is_recording,
    why_not_read,
)
from ictal.signals.vendors import VENDORS

# What can become of a file, beside `LABELS`.
RECORDING, PART, PROBLEM = "recording", "part of a recording", "named in a problem"
HIDDEN, IGNORED, DERIVED = "hidden", "left out by ignore_files", "derived or source data"
METADATA, DOCUMENT, MEDIA = "metadata", "document", "video or image"
ORIGINAL = "same recording in another format"

NOT_READ = "not read"
"""The check that names a file which may hold signal or labels."""
_NOT_RAW_FOLDERS = ("derivatives", "sourcedata")
_FIRST_CHOICE = (".edf", ".bdf", ".vhdr", ".set", ".fif")
_BY_NAME = {
    DOCUMENT: r"(aa|_aa)?read_?me.*|licen[cs]e.*|changes|changelog.*|citation.*|copying.*|"
    r".+\.(md|pdf|docx?|odt|rtf|pptx?|html?|bib)",
    MEDIA: r".+\.(mp4|avi|mpe?g|mov|mkv|wmv|asf|m2t|wav|mp3|jpe?g|png|gif|bmp|tiff?|svg|"
    r"nii(\.gz)?)",
    METADATA: r"(sha|md5)\d*sums.*|records(-with-seizures)?|annotators|subject.info.*|"
    r"robots\.txt|thumbs\.db|"
    r"desktop\.ini|dataset_description\.json|participants\.(tsv|json)|.+\.(dvc|md5|sha256)|"
    r"dvc\.(yaml|lock)",
}
_TEXT = re.compile(
    r".+\.([ct]sv(\.gz|_bi)?|(tse|lbl)(_bi)?|txt|json|ya?ml|xml|xls[xm]?|ods|evt|log|seizures)"
)
_ARCHIVE = re.compile(r".+\.(zip|tar|tgz|gz|bz2|xz|zst|7z|rar)")


class Listing(NamedTuple):
    """Everything in a folder, by paths that are relative to it."""

    files: list[Path]
    """Those that a reader is to see, in order."""
    impostors: list[Path]
    """Those that have the extension of a recording, and are none."""
    others: Corpus
    """What became of the rest, with any problems."""


def list_files(root: Path, deep: bool = True) -> list[Path]:
    """List the files under `root` that a reader is to see. `deep` includes subfolders."""
    return survey(root, deep=deep).files


def survey(root: Path, ignored: Sequence[str] = (), *, deep: bool = True) -> Listing:
    """List a corpus's files. Links to folders are followed, and each folder is entered once."""
    found, seen = Listing([], [], others := Corpus("")), {root.resolve()}

    def unreadable(error: OSError) -> None:
        message = f"the folder cannot be listed: {error.strerror}. Mend its permissions."
        others.fail(Path(error.filename).relative_to(root), message, "unreadable")

    for folder, subfolders, names in os.walk(root, onerror=unreadable, followlinks=True):
        here, entered = Path(folder).relative_to(root), []
        # A folder is entered by its own name, before any link to it.
        for name in sorted(subfolders, key=lambda name: ((root / here / name).is_symlink(), name)):
            if name.lower().endswith(FOLDER_SUFFIXES):
                names.append(name)
            elif deep and _is_kept(here / name, ignored, others):
                if (target := (root / here / name).resolve()) in seen:
                    others.account("link to a folder that is read", [here / name])
                else:
                    seen.add(target)
                    entered.append(name)
        subfolders[:] = entered
        kept = [here / name for name in sorted(names) if _is_kept(here / name, ignored, others)]
        _sort_out(root, kept, found)
    found.files.sort()
    return found


def is_signal(path: Path) -> bool:
    """Whether a listed file is a recording, in a format that ictal reads or in another."""
    return is_recording(path) or why_not_read(path) is not None


def may_be_signal(path: Path) -> bool:
    """Whether a file of an unknown kind may hold a recording: it is not a table or other text."""
    return not _TEXT.fullmatch(path.name.lower())


def is_derived(path: Path) -> bool:
    """Whether the file is in one of the top folders that BIDS keeps for other than raw data."""
    return path.parts[0] in _NOT_RAW_FOLDERS


def account_for_the_rest(root: Path, files: Sequence[Path], corpus: Corpus) -> None:
    """Give every file that has no outcome yet a reason for being passed over, or a problem."""
    signals = {Path(entry.path) for entry in corpus.entries}.intersection(files)
    corpus.account(RECORDING, (path for path in signals if is_recording(path)))
    corpus.account(PROBLEM, signals)  # Ingest says why each of the others is not read.
    corpus.account(PART, (Path(path) for entry in corpus.entries for path in entry.companions))
    named = {problem.path for problem in corpus.problems}
    corpus.account(PROBLEM, (path for path in files if path.as_posix() in named))
    for path in (path for path in files if path.as_posix() not in corpus.files):
        reason = DERIVED if is_derived(path) else harmless(path)
        if not reason and (unread := why_not_read(root / path)):
            corpus.fail(path, f"it {unread}", NOT_READ)
        elif not reason and path.suffix.lower() == ".eeg":
            message = "it is not read, since it is not Nihon Kohden's and has no .vhdr beside it. "
            corpus.fail(path, f"{message}Add that, or export it as EDF+.", NOT_READ)
        elif not reason:
            corpus.note(path, NOT_READ, advice_on(root, path))
        corpus.account(reason or PROBLEM, [path])


def harmless(path: Path) -> str | None:
    """Say what a file is, if its name shows that it holds neither signal nor labels."""
    return next(
        (why for why, own in _BY_NAME.items() if re.fullmatch(own, path.name.lower())), None
    )


def advice_on(root: Path, path: Path) -> str:
    """Say that a file of an unknown kind is not read, and what to do. It is not opened."""
    if not (root / path).exists():
        return "it is a link to something that is not there, so it is not read. Mend the link."
    if _ARCHIVE.fullmatch(path.name.lower()):
        return "it is an archive, so it is not read. Unpack it, or add it to ignore_files."
    return (
        "it is not read. If it has seizures, list them in seizures.csv. If it is a recording, "
        "export it as EDF+. Otherwise add it to ignore_files."
    )


def _is_kept(path: Path, ignored: Sequence[str], others: Corpus) -> bool:
    names = (path.name.lower(), path.as_posix().lower())
    if path.name.startswith((".", "~$", "__MACOSX")):
        others.account(HIDDEN, [path])
    elif any(
        fnmatchcase(name, p.lower().replace("\\", "/").strip("/"))
        for p in ignored
        for name in names
    ):
        others.account(IGNORED, [path])
    elif re.search("[\ud800-\udfff]", path.name):
        shown = os.fsencode(path).decode("utf-8", "backslashreplace")
        message = "its name is not in this system's encoding. Rename it, or set PYTHONUTF8=1."
        others.fail(shown, message, "unreadable")
        others.account(PROBLEM, [Path(shown)])
    else:
        return True
    return False


def _sort_out(root: Path, files: list[Path], listing: Listing) -> None:
    """Add one folder's files to a listing. Those that only go with a recording are set aside."""
    by_stem, (kept, impostors, others) = defaultdict(list), listing
    for path in files:
        by_stem[path.stem.lower().removesuffix(".cdt").removesuffix(".edf")].append(path)
    for own in by_stem.values():
        signals = [path for path in own if is_recording(path) and has_its_signature(root / path)]
        first = min(signals, key=lambda path: SUFFIXES.index(path.suffix.lower()), default=None)
        vendors = filter(None, (VENDORS.get(path.suffix.lower()) for path in signals))
        endings = tuple(end.lower() for v in vendors for end in (*v.parts, v.markers) if end)
        for path in own:
            suffix = path.suffix.lower()
            if path in signals and is_continuation(root / path):
                others.account(PART, [path])
            elif path == first or suffix in _FIRST_CHOICE:
                kept.append(path)
            elif first and suffix == ".lay":  # Persyst keeps its comments on an EDF in one.
                others.note(path, NOT_READ, advice_on(root, path))
                others.account(PROBLEM, [path])
            elif first and (path in signals or why_not_read(root / path)):
                others.account(ORIGINAL, [path])
            elif path.name.lower().endswith(endings):
                others.account(PART, [path])
            elif is_recording(path):
                impostors.append(path)
            else:
                kept.append(path)
