"""A corpus's files and their digests, for DVC to depend on in place of the folder itself.

DVC does not look under links to folders, and stops at a link to nothing or at another DVC project.
"""

import json
from contextlib import suppress
from pathlib import Path

from ictal.core.digest import file_sha256, stamp_of
from ictal.core.files import write_json
from ictal.core.messages import IctalError, track
from ictal.corpora.corpus import CorpusSettings
from ictal.corpora.layouts import with_own_settings
from ictal.corpora.listing import HIDDEN, IGNORED, harmless, survey


def inventory(root: Path, settings: CorpusSettings, memo: Path) -> dict[str, str | None]:
    """Return the SHA-256 of each file that ictal may read, or None where it cannot be read.

    `memo` is a file that keeps the digests, so that a file is read again only if it has changed.
    """
    if not root.is_dir():
        raise IctalError(f"{root} is not a folder. Link the corpus: `ictal init . --data PATH`.")
    files, impostors, others = survey(root, with_own_settings(root, settings).ignore_files)
    paths = {*files, *impostors}
    paths |= {Path(name) for name, how in others.files.items() if how not in (HIDDEN, IGNORED)}
    paths |= {
        f.relative_to(root) for p in files if (root / p).is_dir() for f in (root / p).rglob("*")
    }
    known, kept = dict[str, str](), {}
    with suppress(OSError, ValueError):
        known = json.loads(memo.read_bytes())
    found: dict[str, str | None] = {}
    wanted = sorted(
        p for p in paths if not harmless(p) or p.suffix == ".json" or "RECORDS" in p.name
    )
    for path in track(wanted, len(wanted), f"Listing {root.name}"):
        found[name := path.as_posix()] = None
        with suppress(OSError):
            key = f"{name} {stamp_of(root / path)}"
            found[name] = kept[key] = known.get(key) or file_sha256(root / path)
    if kept != known:
        write_json(memo, kept)
    return found
