"""The corpora that a command is given by their paths: their names, and their settings."""

import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from itertools import chain, count
from os import PathLike
from pathlib import Path

from ictal.core.messages import IctalError
from ictal.corpora.corpus import CorpusSettings
from ictal.pipeline.project import Project


def corpus_name(folder: Path, taken: Collection[str]) -> str:
    """Name a corpus after its folder, in ASCII, with a number if that name is taken."""
    plain = unicodedata.normalize("NFKD", folder.name).encode("ascii", "ignore").decode()
    stem = re.sub(r"[^A-Za-z0-9_]+", "-", plain).strip("-")
    stem = stem if stem[:1].isalpha() else f"corpus-{stem}".strip("-")
    options = chain([stem], (f"{stem}-{number}" for number in count(2)))
    return next(name for name in options if name.lower() not in map(str.lower, taken))


def corpus_settings(path: Path, project: str | PathLike[str]) -> CorpusSettings:
    """Return the settings of the project's corpus that is or holds a path, for its labels."""
    with suppress(IctalError):  # A bundle's folder needs no project.
        home = Project.find(project)
        for name, settings in home.params.corpora.items():
            if (root := (home.data / name).resolve()) == path.resolve():
                return settings
            if root in (one.resolve() for one in path.absolute().parents):
                return settings.model_copy(update={"layout": "auto"})
    return CorpusSettings()
