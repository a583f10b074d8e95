"""A bundle as one `.ictal` file: a ZIP archive of its files, and a list of their checksums."""

import atexit
import re
import shutil
import tempfile
import zipfile
import zlib
from functools import cache
from pathlib import Path

from ictal.core.digest import file_sha256, stamp_of
from ictal.core.files import atomic, parse_document, to_json
from ictal.core.messages import IctalError, some
from ictal.detector.bundle import MANIFEST

FORMAT = 1
SUFFIX = ".ictal"
MAX_BYTES = 2 * 10**9
_MAX_FILES = 100
_CHECKSUMS = "checksums.json"
_PLAIN_NAME = re.compile(r"\w[\w.-]{0,99}", re.ASCII)
_AGAIN = "Copy it again, or make it again with `ictal export`."


def bundle_at(path: Path) -> Path | None:
    """Return the folder of the bundle at a path, if there is one.

    A `.ictal` file is checked, and unpacked into a folder that lasts as long as the process.
    """
    if path.is_file() and (path.suffix.lower() == SUFFIX or zipfile.is_zipfile(path)):
        return _unpacked(path.absolute(), stamp_of(path))
    return next((one for one in (path, path / "bundle") if (one / MANIFEST).is_file()), None)


def pack(folder: Path, file: Path) -> None:
    """Write a folder's files as an archive. The same files always give the same bytes."""
    files = sorted(folder.iterdir())
    _check_size(folder, sum(one.stat().st_size for one in files), len(files))
    listed = {"format": FORMAT, "sha256": {one.name: file_sha256(one) for one in files}}
    with atomic(file) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(_member(_CHECKSUMS), to_json(listed))
        for one in files:
            with one.open("rb") as source, archive.open(_member(one.name), "w") as target:
                shutil.copyfileobj(source, target)


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)
    member.compress_type, member.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return member


def _check_size(path: Path, size: int, count: int) -> None:
    if size > MAX_BYTES or count > _MAX_FILES:
        raise IctalError(
            f"{path} holds {size:,} bytes in {count} files. The limit for a {SUFFIX} file is "
            f"{MAX_BYTES:,} bytes in {_MAX_FILES} files. Use the bundle's folder instead."
        )


@cache
def _unpacked(file: Path, stamp: tuple[int, ...]) -> Path:
    scratch = Path(tempfile.mkdtemp(prefix="ictal-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    (folder := scratch / file.name).mkdir()
    with file.open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                _check_members(file, archive.infolist())
                for member in archive.infolist():  # No more is read than the size that it states.
                    with archive.open(member) as own, (folder / member.filename).open("xb") as new:
                        shutil.copyfileobj(own, new)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
            raise IctalError(f"{file} is damaged ({error}). {_AGAIN}") from None
        except OSError as error:
            raise IctalError(f"{file} cannot be unpacked: {error.strerror}. {_AGAIN}") from None
    _check_sums(file, folder)
    return folder


def _check_members(file: Path, members: list[zipfile.ZipInfo]) -> None:
    _check_size(file, sum(member.file_size for member in members), len(members))
    for member in members:
        if not _PLAIN_NAME.fullmatch(name := member.orig_filename):
            raise IctalError(
                f"{file} is refused: it holds the path {name!r}, and a bundle has only plain file "
                "names. Make it with `ictal export`."
            )
        # Other methods unpack a whole block before its size is known.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise IctalError(f"{file} is compressed in another way than ictal writes. {_AGAIN}")


def _check_sums(file: Path, folder: Path) -> None:
    if not (listing := folder / _CHECKSUMS).is_file() or not (folder / MANIFEST).is_file():
        raise IctalError(f"{file} is not a bundle: it lacks {_CHECKSUMS} or {MANIFEST}. {_AGAIN}")
    listed = parse_document(listing.read_bytes(), FORMAT, file).get("sha256")
    listed = listed if isinstance(listed, dict) else {}
    listing.unlink()
    found = {one.name: file_sha256(one) for one in folder.iterdir()}
    if wrong := sorted(name for name in {*found, *listed} if found.get(name) != listed.get(name)):
        raise IctalError(f"{file} is damaged: the checksum fails for {some(wrong)}. {_AGAIN}")
