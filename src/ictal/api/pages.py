"""The pages that people read: a project's report, and the review of a recording."""

from os import PathLike
from pathlib import Path

from ictal.api.corpora import ChannelMaps, checked, corpus_settings, given_settings, limits_of
from ictal.api.models import find_bundle
from ictal.core.files import as_paths, write_text
from ictal.core.messages import IctalError, counted, say
from ictal.corpora.annotation_files import seizures_listed
from ictal.corpora.bids import bids_stem
from ictal.corpora.corpus import Corpus, Entry, Event
from ictal.corpora.layouts import read_single
from ictal.corpora.vocabulary import UNKNOWN, is_seizure
from ictal.pipeline.project import Project
from ictal.pipeline.reporting import publish_report
from ictal.report.pages.review import Review, review_page
from ictal.signals.channel_map import Corrections
from ictal.signals.formats import is_recording, open_recording


def write_report(*, signal: bool = False, project: str | PathLike[str] = ".") -> Path:
    """Write `reports/index.html` from the latest results, as `dvc repro` does.

    Parameters
    ----------
    signal
        Write a copy under `build/` instead, which also shows the EEG of the worst mistakes.
    project
        The project's folder, or any folder within it.

    Returns
    -------
    pathlib.Path
        The page that was written.
    """
    return publish_report(Project.find(project), signal=signal)


def review(
    recording: str | PathLike[str],
    out: str | PathLike[str] = ".",
    *,
    model: str | PathLike[str] | None = None,
    labels: str | PathLike[str] | None = None,
    project: str | PathLike[str] = ".",
    channel_map: ChannelMaps = None,
    unit: str | None = None,
) -> Path:
    """Write a page with a recording's scores and the EEG around its events.

    Parameters
    ----------
    recording
        The recording's file.
    out
        An `.html` file, or a folder in which to write `<stem>_review.html`.
    model
        The detector, named as for `load_detector`. The default is the project's champion, or
        "pretrained" outside a project.
    labels
        A SzCORE or TUSZ annotation file. By default the labels are those that the recording has
        in its corpus.
    project
        The project's folder, or any folder within it. A bundle's path needs none.
    channel_map, unit
        As for `detect`.

    Returns
    -------
    pathlib.Path
        The page that was written. It holds the recording's signal.
    """
    (path,), (file,) = as_paths(recording), as_paths(out)
    if not (path.is_file() or (path.is_dir() and is_recording(path))):
        raise IctalError(f"{path} is not a file. Give one recording, or add --serve.")
    open_recording(path)
    named = find_bundle(model, project)
    detector = named.detector()
    settings = corpus_settings(path, project, given_settings(channel_map, unit))
    try:
        root, corpus, _ = read_single(path, settings)
    except IctalError as error:
        if not labels:
            raise IctalError(f"{error} Or give --labels.") from None
        corrections = Corrections({}, settings.channel_map, settings.unit)
        root, corpus = path.parent, Corpus("plain", [Entry(path.name, "", corrections=corrections)])
    opened = corpus.entries[0].open(root)
    events = seizures_listed(as_paths(labels)[0], opened.end_s) if labels else _own(root, corpus)
    warnings = checked(opened, limits_of(project), detector._manifest.montage)
    for note in (p for p in corpus.problems if p.severity == "note" and not labels):
        warnings.append(f"{Path(note.path).name}: {note.message}")
        say(f"warning: {warnings[-1]}")
    detection = detector.detect(opened)
    model_name = Path(named.name).name
    found = Review(
        path.name, opened, corpus.simulated, events, model_name, detector, detection, warnings
    )
    if file.suffix.lower() not in (".html", ".htm"):
        file /= f"{bids_stem(path)}_review.html"
    write_text(file, review_page(found))
    outcome = (
        f"{len(detection.events)} detected" if found.is_judged else "no signal could be scored"
    )
    say(
        f"{counted(len(events), 'labelled seizure')} and {outcome} by {named.name}. The page holds "
        "the recording's signal."
    )
    return file


def _own(root: Path, corpus: Corpus) -> list[Event]:
    for problem in corpus.problems:
        if problem.severity == "error":
            raise IctalError(f"{root / problem.path}: {problem.message} Or give --labels.")
    # A label that is not known may be a seizure's, and the page shows it as it was written.
    return [e for e in corpus.entries[0].events if is_seizure(e.type) or e.type == UNKNOWN]
