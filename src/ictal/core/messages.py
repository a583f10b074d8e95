"""What ictal tells the user on standard error: errors, notes and progress."""

import atexit
import difflib
import errno
import gc
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from typing import TypeVar
from urllib.parse import unquote

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_OPTIONAL = {
    **dict.fromkeys(("dvc", "great_expectations", "huggingface_hub", "matplotlib", "mlflow"), ""),
    **dict.fromkeys(("optuna", "pyarrow", "sklearn", "sleepecg", "sqlalchemy", "torch"), ""),
    **dict.fromkeys(("torch_geometric", "xgboost"), ""),
    **dict.fromkeys(("onnx", "onnxruntime", "onnxscript"), "onnx"),
    "mne": "formats",
    "pylsl": "lsl",
}
"""What ictal imports and may lack, and the extra that has it. The rest are in the full install."""


class IctalError(Exception):
    """A problem with the user's input. The message says what was found and what to do."""


def suggest(found: object, allowed: Iterable[str]) -> str:
    """Name the allowed values, and the one that `found` may be a misspelling of."""
    names = sorted(allowed)
    close = difflib.get_close_matches(str(found).lower(), names, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}Allowed: {', '.join(names) or 'none'}."


def some(items: Iterable[object], limit: int = 8, separator: str = ", ") -> str:
    """Join the first few items and count the rest."""
    texts = [str(item) for item in items]
    rest = [f"and {len(texts) - limit} more"] if len(texts) > limit else []
    return separator.join(texts[:limit] + rest)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def without_logins(error: BaseException, *addresses: str) -> str:
    """The first line of an error that may quote one of these addresses, or a piece of its login."""
    text = re.sub(r"://\S*@", "://", str(error).strip().partition("\n")[0])
    for address in addresses:
        for secret in re.findall(r"(?<=://)[^:@]*:(.+)@|password=([^&]+)", address):
            # A password with a bare @ or / in it is misread, and a piece shows as host or port.
            pieces = re.split(r"[@/:]", "".join(secret))
            for piece in filter(None, (*pieces, *map(unquote, pieces))):
                text = re.sub(rf"(?<!\w){re.escape(piece)}(?!\w)", "***", text)
    return text[:300]


@contextmanager
def explaining_imports(what: str = "This") -> Iterator[None]:
    """Turn the lack of a library that an extra or the full install has into what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (name := (error.name or "").partition(".")[0]) not in _OPTIONAL:
            raise
        extra = _OPTIONAL[name]
        advice = f"ictal with its extra `{extra}`" if extra else "the full ictal, not ictal-skinny"
        raise IctalError(
            f"{what} needs the package {name}, which is not installed. Install {advice}, as "
            "docs/installing.md shows."
        ) from None


def require_package(name: str, what: str) -> None:
    """Say what to install if a package is not there. This does not import it."""
    with explaining_imports(what):
        if not find_spec(name):
            raise ModuleNotFoundError(name=name)


@contextmanager
def exit_on_error() -> Iterator[None]:
    """Turn a user's mistake into a message on standard error and exit status 2."""
    atexit.register(gc.freeze)  # Else a last collection over torch and MLflow takes a second.
    try:
        with explaining_imports():
            yield
    except (IctalError, OSError) as error:
        if isinstance(error, OSError) and error.errno == errno.EPIPE:
            raise
        advice = ""
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            advice = (
                ". The disk or a quota is full. Free some, as with `ictal prune`, and run again. "
                "Finished work is kept."
            )
        print(f"error: {error}{advice}", file=sys.stderr)
        raise SystemExit(2) from None


T = TypeVar("T")
_LOG_EVERY_S = 15


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that adds to the work done, from any thread.

    It shows as a bar on a terminal, and as a line now and then in a log.
    """
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            yield partial(bar.advance, bar.add_task(escape(label), total=total))
        return
    last, done = time.monotonic(), 0.0

    def advance(amount: float) -> None:
        nonlocal last, done
        done += amount
        if time.monotonic() - last > _LOG_EVERY_S:
            last = time.monotonic()
            say(f"{label}: {round(done, 1):g}/{total}")

    yield advance


def track(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield the items, and show how many have come."""
    with progress(total, label) as advance:
        for item in items:
            advance(1)
            yield item


def duration(seconds: float) -> str:
    """Write a length of time in the unit that suits it."""
    for unit, size_s in (("years", 365 * 86400), ("days", 86400), ("h", 3600)):
        if seconds >= 1.5 * size_s:
            return f"{seconds / size_s:.1f} {unit}"
    return f"{seconds / 60:.0f} min" if seconds >= 90 else f"{seconds:.0f} s"
