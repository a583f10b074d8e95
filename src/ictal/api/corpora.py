"""The recordings that a command is given by their paths: their names, settings and checks."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import chain, count
from os import PathLike
from pathlib import Path

from ictal.core.files import as_paths, parse_yaml, read_text
from ictal.core.messages import IctalError, say
from ictal.corpora.corpus import Corpus, CorpusSettings
from ictal.corpora.layouts import read_part, read_single
from ictal.corpora.tables import read_table
from ictal.dataset.limits import Validation, recording_problems, why_misscaled
from ictal.dataset.statistics import channel_statistics
from ictal.dataset.verdicts import FOLDER, Verdicts
from ictal.pipeline.project import Project
from ictal.signals.channel_map import NETS
from ictal.signals.formats import is_recording, open_recording
from ictal.signals.montages import Montage
from ictal.signals.recording import Recording

_OneMap = str | PathLike[str] | Mapping[str, str]
ChannelMaps = _OneMap | Sequence[_OneMap] | None
VerdictsOption = str | PathLike[str] | bool
"""A folder of verdicts, True for the default one, or False for none."""
_MAP_COLUMNS = {
    "label": ("label", "channel", "input", "from", "old"),
    "name": ("name", "electrode", "to", "new"),
}
_CHECKED_S = 1800  # About this much of a long recording is read for the checks.


def corpus_name(folder: Path, taken: Collection[str]) -> str:
    """Name a corpus after its folder, in ASCII, with a number if that name is taken."""
    plain = unicodedata.normalize("NFKD", folder.name).encode("ascii", "ignore").decode()
    stem = re.sub(r"[^A-Za-z0-9_]+", "-", plain).strip("-")
    stem = stem if stem[:1].isalpha() else f"corpus-{stem}".strip("-")
    options = chain([stem], (f"{stem}-{number}" for number in count(2)))
    return next(name for name in options if name.lower() not in map(str.lower, taken))


def corpus_settings(
    path: Path, project: str | PathLike[str], given: CorpusSettings
) -> CorpusSettings:
    """Add to the `given` settings those of the project's corpus that is or holds a path."""
    with suppress(IctalError):  # A bundle's folder needs no project.
        home = Project.find(project)
        for name, settings in home.params.corpora.items():
            if (root := (home.data / name).resolve()) == path.resolve():
                return given.over(settings)
            if root in (one.resolve() for one in path.absolute().parents):
                return given.over(settings.model_copy(update={"layout": "auto"}))
    return given


def corpora_at(
    paths: Sequence[Path], project: str | PathLike[str], given: CorpusSettings
) -> list[tuple[Path, Corpus]]:
    """Read each folder as a corpus. Single recordings of one folder are one corpus."""
    if not paths:
        raise IctalError("No recordings were given. Give a corpus's folder, or a recording.")
    whole: list[tuple[Path, Corpus]] = []
    singles: dict[Path, Corpus] = {}
    for path in dict.fromkeys(path.absolute() for path in paths):
        if not path.exists():
            raise IctalError(f"{path} does not exist. Give a recording or a corpus's folder.")
        settings = corpus_settings(path, project, given)
        if path.is_dir() and not is_recording(path):
            whole.append(read_part(path, settings))
            continue
        open_recording(path)
        root, corpus, _ = read_single(path, settings)
        if (known := singles.setdefault(root, corpus)) is not corpus:
            known.entries += [entry for entry in corpus.entries if entry not in known.entries]
            known.problems += corpus.problems
    return [*whole, *singles.items()]


def verdicts_of(folder: str | PathLike[str] | None, project: str | PathLike[str]) -> Verdicts:
    """Return a folder's verdicts. The default is the project's, or else the one that is here."""
    if folder is not None:
        return Verdicts(as_paths(folder)[0])
    return home.verdicts if (home := Project.around(project)) else Verdicts(as_paths(FOLDER)[0])


def verdicts_in(option: VerdictsOption, project: str | PathLike[str]) -> Verdicts | None:
    """Return the verdicts that a command is to use. A folder that was named must have some."""
    if isinstance(option, bool):
        return verdicts_of(None, project) if option else None
    if not (found := verdicts_of(option, project)).keys():
        raise IctalError(f"{found.folder} holds no verdicts. `ictal review --serve` writes them.")
    return found


def limits_of(project: str | PathLike[str]) -> Validation:
    """Return the project's limits on the data, or the default ones outside a project."""
    with suppress(IctalError):
        return Project.find(project).params.validation
    return Validation()


def given_settings(channel_map: ChannelMaps, unit: str | None) -> CorpusSettings:
    """Make settings of the options `--channel-map` and `--unit`. A map's file is read now."""
    several = channel_map if isinstance(channel_map, list | tuple) else [channel_map]
    maps = [_read_map(one) if isinstance(one, str | PathLike) else one for one in several]
    given = {"channel_map": [one for one in maps if one is not None], "unit": unit}
    return CorpusSettings.parse(given, "The options")


def _read_map(given: str | PathLike[str]) -> object:
    file = Path(given).expanduser()
    if isinstance(given, str) and (given in NETS or "=" in given or not file.is_file()):
        if "=" in given:
            pairs = (pair.partition("=") for pair in given.split(",") if pair.strip())
            return {label.strip(): name.strip() for label, _, name in pairs}
        if not file.suffix:
            return given
    if file.suffix.lower() in (".yaml", ".yml", ".json"):
        if not isinstance(found := parse_yaml(read_text(file), file), dict):
            raise IctalError(f"{file} is no channel map. Give it lines such as `E1: Fp1`.")
        return found
    names: dict[str, str] = {}
    for row in read_table(file, _MAP_COLUMNS, required=[["label"], ["name"]]):
        if names.setdefault(row.text("label"), row.text("name")) != row.text("name"):
            raise row.error(f"{row.text('label')!r} is mapped twice. Keep one.")
    return names


def checked(recording: Recording, limits: Validation, montage: Montage) -> list[str]:
    """Warn of the `cautions_about` a recording, and return them."""
    found = cautions_about(recording, limits, montage)
    for message in found:
        say(f"warning: {recording.name}: {message}")
    return found


def cautions_about(recording: Recording, limits: Validation, montage: Montage) -> list[str]:
    """Return what validation would find in a recording's file and channels.

    A wrong unit is an error, since every score would be wrong. For an ECG montage, the EEG is not
    looked at.
    """
    channels = channel_statistics(recording, _CHECKED_S)
    channels = [one for one in channels if one.kind == "ecg" or not montage.is_ecg]
    if reason := why_misscaled(channels, limits):
        raise IctalError(f"{recording.name} is not scored: {reason}")
    found = recording_problems(recording, channels, limits)
    return [*found, *filter(None, [montage.caveat(recording.channels)])]
