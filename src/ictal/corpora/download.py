"""Downloading a corpus from PhysioNet, with resume and checksums."""

import re
import time
import urllib.request
from collections.abc import Iterable
from http import HTTPStatus
from http.client import HTTPException
from os import PathLike
from pathlib import Path, PurePosixPath
from urllib.error import HTTPError
from urllib.parse import quote

from ictal.core.digest import file_sha256
from ictal.core.messages import IctalError, say, suggest, track

_PHYSIONET = "https://physionet.org/files"
_CORPORA = {"chbmit": "chbmit/1.0.0", "siena": "siena-scalp-eeg/1.0.0"}
_CREDIT = {
    "chbmit": "CHB-MIT is under ODC-By 1.0. Cite Guttag 2010, doi:10.13026/C2K01R.",
    "siena": "Siena is under CC BY 4.0. Cite Detti 2020, doi:10.13026/5d4a-j060.",
}
_CHECKSUM_FILE = "SHA256SUMS.txt"
_CHUNK_BYTES = 2**20
_TRIES = 4
_TIMEOUT_S = 60


def fetch(
    corpus: str,
    out: str | PathLike[str] | None = None,
    *,
    patients: Iterable[str] = (),
    url: str | None = None,
) -> Path:
    """Download CHB-MIT or Siena from PhysioNet.

    Each file is verified against the published `SHA256SUMS.txt`. Call it again to resume an
    interrupted download: complete files are not downloaded twice. Progress goes to standard error.

    Parameters
    ----------
    corpus : {"chbmit", "siena"}
        The corpus to download.
    out : path-like, optional
        The folder to download into. The default is a folder with the corpus's name, in the
        working directory.
    patients : iterable of str, optional
        The patient folders to download, such as `chb01` or `PN00`, in any letter case. The
        default is all. The files at the top of the corpus are always downloaded.
    url : str, optional
        A mirror to use in place of PhysioNet: the address of the folder that holds
        `SHA256SUMS.txt`.

    Returns
    -------
    pathlib.Path
        The corpus's folder.

    Raises
    ------
    IctalError
        If the corpus or a patient is unknown, a download keeps failing, or a file that is already
        in `out` differs from the published one. Such a file is never overwritten.

    Examples
    --------
    >>> folder = ictal.fetch("chbmit", patients=["chb01", "chb02"])  # doctest: +SKIP
    """
    if corpus not in _CORPORA:
        raise IctalError(f"ictal cannot fetch {corpus!r}. {suggest(corpus, _CORPORA)}")
    base = (url or f"{_PHYSIONET}/{_CORPORA[corpus]}").rstrip("/")
    if not base.startswith(("http://", "https://")):
        raise IctalError(f"The address is {base!r}. It must begin with https:// or http://.")
    folder = Path(out or corpus).expanduser()
    sums = _select_patients(
        _checksums(base), [patients] if isinstance(patients, str) else list(patients)
    )
    for number, (name, sha256) in enumerate(sums.items(), start=1):
        target = folder / name
        if target.is_file() and file_sha256(target) != sha256:
            raise IctalError(
                f"{target} is not the published file. If you have not edited it, delete it and "
                "run this again."
            )
        if not target.is_file():
            say(label := f"{number}/{len(sums)} {name}")
            _download(f"{base}/{quote(name)}", target, sha256, label)
    say(f"{len(sums)} files are in {folder}, and match their checksums. {_CREDIT[corpus]}")
    return folder


def _checksums(base: str) -> dict[str, str]:
    """Download the published SHA-256 of each file, by its path within the corpus."""
    try:
        with urllib.request.urlopen(f"{base}/{_CHECKSUM_FILE}", timeout=_TIMEOUT_S) as response:
            lines = response.read(16 * _CHUNK_BYTES).decode(errors="replace").splitlines()
    except (OSError, HTTPException, ValueError) as error:
        raise IctalError(
            f"{base}/{_CHECKSUM_FILE} cannot be fetched ({error}). Check the network."
        ) from None
    sums = {}
    for line in filter(str.strip, lines):
        match = re.fullmatch(r"([0-9a-f]{64}) [ *]?([^\\:/][^\\:]*)", line.strip())
        if not match or ".." in PurePosixPath(match[2]).parts:
            raise IctalError(
                f"{base}/{_CHECKSUM_FILE} has the line {line[:100]!r}, which is not a checksum "
                "and a path within the corpus."
            )
        sums[PurePosixPath(match[2]).as_posix()] = match[1]
    if not sums:
        raise IctalError(f"{base}/{_CHECKSUM_FILE} lists no files. Check the address.")
    return sums


def _select_patients(sums: dict[str, str], patients: list[str]) -> dict[str, str]:
    """Keep the files in the patients' folders, and those at the top of the corpus."""
    folders = {name.partition("/")[0] for name in sums if "/" in name}
    known = {folder.lower(): folder for folder in folders}
    for patient in patients:
        if patient.lower() not in known:
            raise IctalError(f"There is no patient {patient!r}. {suggest(patient, folders)}")
    wanted = {known[patient.lower()] for patient in patients} or folders
    return {n: sha for n, sha in sums.items() if "/" not in n or n.partition("/")[0] in wanted}


def _download(url: str, target: Path, sha256: str, label: str) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    part = target.with_name(f".{target.name}.part")  # Hidden, so that no reader takes it up.
    for attempt in range(_TRIES):
        time.sleep(attempt / 2)
        try:
            _resume(url, part, label)
        except (OSError, HTTPException) as error:
            cause = str(error)
            continue
        if file_sha256(part) == sha256:
            part.replace(target)
            return
        cause = "it does not match its checksum"
        part.unlink()
    raise IctalError(f"{url} failed {_TRIES} times ({cause}). Run this again to resume.")


def _resume(url: str, part: Path, label: str) -> None:
    """Download the rest of `part`, or all of it again if the server does not support ranges."""
    received = part.stat().st_size if part.exists() else 0
    request = urllib.request.Request(
        url, headers={"Range": f"bytes={received}-"} if received else {}
    )
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_S)
    except HTTPError as error:
        error.close()
        if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # All of it is here.
            return
        raise
    with (
        response,
        part.open("ab" if response.status == HTTPStatus.PARTIAL_CONTENT else "wb") as file,
    ):
        chunks = iter(lambda: response.read(_CHUNK_BYTES), b"")
        file.writelines(track(chunks, -(-(response.length or 0) // _CHUNK_BYTES), f"{label}, MB"))
        if response.length:
            raise HTTPException("the connection closed early")
