"""`ictal review --serve`, and `ictal verdicts`."""

import getpass
import re
import sys
import threading
import webbrowser
from collections.abc import Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path

from ictal.api.corpora import ChannelMaps, corpora_at, given_settings, limits_of, verdicts_of
from ictal.api.models import find_bundle
from ictal.api.viewer import exports
from ictal.api.viewer.analysis import Analysis
from ictal.api.viewer.session import Session
from ictal.api.viewer.stays import Stay, stays_of
from ictal.core.files import Paths, as_paths
from ictal.core.messages import IctalError, counted, duration, say, some, suggest
from ictal.corpora.annotation_files import seizures_listed
from ictal.corpora.vocabulary import IGNORED
from ictal.dataset.consensus import pooled
from ictal.dataset.reviewed import why_unused
from ictal.detector.bundle import bundle_digest

_SWITCH_S = 0.0003  # How soon the thread that scores must let one that draws a page go on.


def serve(
    paths: Paths,
    *,
    model: str | PathLike[str] | None = None,
    port: int | None = None,
    browser: bool = True,
    reader: str | None = None,
    verdicts: str | PathLike[str] | None = None,
    at: str | None = None,
    labels: str | PathLike[str] | None = None,
    project: str | PathLike[str] = ".",
    channel_map: ChannelMaps = None,
    unit: str | None = None,
) -> None:
    """Open the EEG viewer on some recordings, and record a reader's verdicts until interrupted.

    It listens on 127.0.0.1, and prints its address, which has a secret token, to standard output.
    The recordings and their label files are never changed.

    Parameters
    ----------
    paths : str, path-like, or a sequence of them
        Recordings, a patient's folder, or corpora.
    model : str or path-like, optional
        The detector, named as for `load_detector`.
    port : int, optional
        The port to listen on. The default is any free one.
    browser : bool, default True
        Open the address in the default browser.
    reader : str, optional
        The name that verdicts are saved under. The default is your login name.
    verdicts : str or path-like, optional
        The folder for the verdicts. The default is `verdicts` in the project, or outside a project
        in the current folder.
    at : str, optional
        Where to open, as `FILE@TIME` or `TIME`, such as "night1.edf@1:20:05".
    labels : str or path-like, optional
        For one recording: a SzCORE or TUSZ annotation file, in place of its corpus's labels.
    project, channel_map, unit
        As for `detect`.

    Raises
    ------
    IctalError
        If no recording can be read, the model cannot be found, or the port is in use.
    """
    from ictal.api.viewer.server import Server

    given = given_settings(channel_map, unit)
    stays, problems = stays_of(corpora_at(as_paths(paths), project, given))
    if labels:
        if (count := sum(len(stay.parts) for stay in stays)) > 1:
            raise IctalError(f"--labels is for one recording, and there are {count}.")
        entry = (part := stays[0].parts[0]).entry
        entry.events, entry.labelled = seizures_listed(as_paths(labels)[0], part.end_s), True
    if not (name := " ".join((getpass.getuser() if reader is None else reader).split())):
        raise IctalError("--reader is empty. Give the name to save verdicts under.")
    bundle, store = find_bundle(model, project), verdicts_of(verdicts, project)
    analysis = Analysis(stays, bundle, limits_of(project), set(problems))
    first = _place(stays, at) if at else (0, 0.0)
    analysis.wanted = first[0]
    server = Server(Session(analysis, store, name, bundle_digest(bundle.folder), first), port or 0)
    if errors := [f"{one.path}: {one.message}" for one in problems if one.severity == "error"]:
        say(f"warning: {counted(len(errors), 'error')} in the data. {some(errors, 3, ' ')}")
    say(f"Verdicts by {name} are saved in {store.folder}. Press Ctrl-C to stop.")
    print(server.address, flush=True)
    switch_s, worker = sys.getswitchinterval(), threading.Thread(target=analysis.run, daemon=True)
    sys.setswitchinterval(_SWITCH_S)
    worker.start()
    if browser:
        threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
    try:
        with suppress(KeyboardInterrupt):
            server.run()
    finally:
        analysis.stopped = True
        analysis.may_start.set()
        worker.join(5)
        sys.setswitchinterval(switch_s)


def _place(stays: Sequence[Stay], at: str) -> tuple[int, float]:
    """Find the stay and the time on its timeline that `FILE@TIME` or `TIME` stands for."""
    file, _, time = at.rpartition("@")
    if not re.fullmatch(r"(\d+:){0,2}\d+(\.\d*)?", time := time.strip()):
        raise IctalError(f"--at is {at!r}. Write FILE@TIME or TIME, as in night1.edf@1:20:05.")
    seconds = sum(float(own) * 60**power for power, own in enumerate(time.split(":")[::-1]))
    parts = {(at, part) for at, stay in enumerate(stays) for part in stay.parts}
    found = [(at, p) for at, p in parts if f"/{p.root / p.name}".endswith(f"/{Path(file)}")]
    if file and len(found) != 1:
        names = [part.name for _, part in found or parts]
        raise IctalError(
            f"--at: {file} names {len(found)} of the recordings. Give one of {some(sorted(names))}."
        )
    return (found[0][0], found[0][1].offset_s + seconds) if file else (0, seconds)


def export_verdicts(
    paths: Paths,
    out: str | PathLike[str],
    *,
    format: str = "szcore",
    verdicts: str | PathLike[str] | None = None,
    project: str | PathLike[str] = ".",
) -> list[Path]:
    """Write the verdicts on some recordings in another program's format.

    It also says how well the readers agree. No file that exists is replaced.

    Parameters
    ----------
    paths : str, path-like, or a sequence of them
        Recordings, a patient's folder, or corpora.
    out : str or path-like
        The folder to write to. The files in it mirror the corpus's folders.
    format : {"szcore", "edf", "csv"}, default "szcore"
        `szcore` writes each recording's settled labels as `<stem>_events.tsv`. `edf` writes each
        reader's verdicts as EDF+ annotations, to `<stem>_verdicts.edf`, and `csv` writes them
        all to `verdicts.csv`.
    verdicts, project
        As for `serve`.

    Returns
    -------
    list of Path
        The files that were written.

    Raises
    ------
    IctalError
        If none of the recordings has a verdict, or a file would be replaced.
    """
    if format not in exports.FORMATS:
        raise IctalError(f"There is no format {format!r}. {suggest(format, exports.FORMATS)}")
    stays, problems = stays_of(corpora_at(as_paths(paths), project, given_settings(None, None)))
    parts, (folder,) = [part for stay in stays for part in stay.parts], as_paths(out)
    judged = exports.judged_among(parts, store := verdicts_of(verdicts, project))
    planned = exports.files_for(judged, format, folder)
    if taken := [file for file in planned if file.exists() or planned.count(file) > 1]:
        raise IctalError(f"{some(taken, 3)} would be replaced. Give --out a new folder.")
    for one in (one for one in problems if one.severity == "error"):
        say(f"warning: {one.path}: {one.message}")
    settled = [part.consensus(own) for part, own in judged]
    say(f"There are verdicts on {len(judged)} of {counted(len(parts), 'recording')}.")
    for message in why_unused(store, {part.key() for part, _ in judged}):
        say(f"warning: {message}")
    for pair in pooled([pair for one in settled for pair in one.agreements()]):
        kappa = "undefined" if pair.kappa is None else f"{pair.kappa:.2f}"
        both = f"{pair.share:.1%} of the {duration(pair.seconds.sum())} that both judged"
        say(f"{' and '.join(pair.readers)} agree on {both}. Cohen's kappa is {kappa}.")
    ignored_s = sum(e.duration_s for one in settled for e in one.events() if e.type == IGNORED)
    if format == "szcore" and ignored_s:
        say(
            f"warning: {duration(ignored_s)} is unread, unsure or tied, and has no row. A scorer "
            "will take that as background."
        )
    written = exports.write(judged, format, folder)
    if empty := [file.name for file in planned if file not in written]:
        say(f"warning: {some(empty)} would have no row, so it is not written.")
    return written
