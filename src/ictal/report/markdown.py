"""Markdown in which users' text stays text, and which also reads well in a terminal."""

import re
from collections.abc import Iterable, Sequence

_ENTITIES = {"<": "&lt;", "&": "&amp;", "@": "@\u200b"}  # A bare @ would notify someone.


def text(value: object) -> str:
    """Escape whatever Markdown would act on. An underscore within a word does nothing."""
    line = re.sub(r"[<&@]", lambda found: _ENTITIES[found[0]], " ".join(str(value).split()))
    return re.sub(r"[\\`*|\[\]~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", line)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def bullets(lines: Iterable[object]) -> str:
    return "\n".join(f"- {text(line)}" for line in lines)


def document(*blocks: str) -> str:
    return "\n\n".join(filter(None, blocks)) + "\n"


def figure(value: float | None, interval: Sequence[float] | None = None, sign: str = "") -> str:
    """Write a figure with its interval. A count stays whole, and a large figure has one decimal."""
    if value is None:
        return "n/a"
    if isinstance(value, int):
        return str(value)
    style = f"{sign}.{1 if max(map(abs, (value, *(interval or ())))) >= 10 else 3}f"
    span = f" ({interval[0]:{style}} to {interval[1]:{style}})" if interval else ""
    return f"{value:{style}}{span}"
