"""Building blocks of Markdown that escape users' text, and also read well in a terminal."""

import re
from collections.abc import Callable, Iterable, Sequence

_ENTITIES = {"<": "&lt;", "&": "&amp;", "@": "@\u200b"}  # A bare @ would notify someone.


def text(value: object) -> str:
    """Escape whatever Markdown would act on. An underscore within a word does nothing."""
    line = re.sub(r"[<&@]", lambda found: _ENTITIES[found[0]], " ".join(str(value).split()))
    return re.sub(r"[\\`*|\[\]~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", line)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Write a table with padded columns. Every cell is escaped."""
    cells = [[text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def bullets(lines: Iterable[object]) -> str:
    """Write a bulleted list. Every line is escaped."""
    return "\n".join(f"- {text(line)}" for line in lines)


def document(*blocks: str) -> str:
    """Join blocks of Markdown, skipping the empty ones."""
    return "\n\n".join(filter(None, blocks)) + "\n"


def value_range(values: Sequence[float], show: Callable[[float], str] = str) -> str:
    """Write the lowest and the highest value as `a to b`, or only one if they read the same."""
    return " to ".join(dict.fromkeys(map(show, (min(values), max(values)))))
