"""One self-contained HTML page from Markdown and plots.

Its content security policy lets it load nothing, and run only the scripts that it was built with.
"""

import base64
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from markdown_it import MarkdownIt

from ictal.core.digest import PACKAGE
from ictal.core.files import rounded

Json = dict[str, Any]
"""An object that is handed to plotly.js, or to the page's own scripts."""


@dataclass(frozen=True)
class Plot:
    """A figure in plotly.js's terms. Users' text in `data` or `layout` must go through `label`."""

    caption: str
    data: list[Json]
    layout: Json
    wide: bool = False


@dataclass(frozen=True)
class Banner:
    """A warning that stands out from the page. Its text is plain."""

    text: str


@dataclass(frozen=True)
class Viewer:
    """EEG around some events, as `traces.viewer` packs it."""

    content: Json


@dataclass(frozen=True)
class Collapsible:
    """A section of Markdown that is hidden until its summary is clicked."""

    summary: str
    blocks: Sequence[str]
    pictures: Mapping[str, bytes] = field(default_factory=dict)
    """The PNG for each address that the Markdown shows as an image."""


Block = str | Plot | Banner | Viewer | Collapsible
"""A string is Markdown, in which HTML counts as text."""

_VIEWER = """\
<div id="overview"></div>
<div class="controls">
<button data-key="ArrowLeft">◀ Event</button> <select id="events" aria-label="Event"></select>
<button data-key="ArrowRight">Event ▶</button>
<button data-key=",">◁ Page</button> <button data-key=".">Page ▷</button>
<button data-key="-">Gain -</button> <button data-key="+">Gain +</button>
</div>
<p id="about" aria-live="polite"></p><div id="eeg"></div>
<p class="keys">Keys: <kbd>←</kbd> <kbd>→</kbd> or <kbd>p</kbd> <kbd>n</kbd> for events,
<kbd>,</kbd> <kbd>.</kbd> for pages, <kbd>-</kbd> <kbd>+</kbd> for gain.</p>"""


def plotly_js() -> Path:
    """Find plotly.js. ictal-skinny carries it. Otherwise it is in plotly, which is not imported."""
    if (own := PACKAGE / "plotly.min.js").is_file():
        return own
    spec = find_spec("plotly")
    assert spec
    assert spec.origin
    return Path(spec.origin).with_name("package_data") / own.name


def label(value: object) -> str:
    """Escape text for a label in a plot, since plotly.js interprets some HTML there."""
    return escape(str(value), quote=False)


def page(title: str, blocks: Iterable[Block]) -> str:
    """Build the HTML of a page, with plotly.js inlined. Empty blocks are skipped."""
    blocks = [block for block in blocks if block]
    scripts = [plotly_js().read_text(encoding="utf-8"), _asset("page.js")]
    scripts += [_asset("viewer.js") for block in blocks if isinstance(block, Viewer)]
    hashes = (base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in scripts)
    allowed = " ".join(f"'sha256-{one}'" for one in hashes)
    policy = (
        f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data: blob:"
    )
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<link rel="icon" href="data:,"><title>{escape(title)}</title>',
            f"<style>{_asset('page.css')}</style></head><body><main><h1>{escape(title)}</h1>",
            *_html(blocks),
            "</main>",
            *(f"<script>{script}</script>" for script in scripts),
            "</body></html>\n",
        ]
    )


def _html(blocks: Iterable[Block]) -> Iterator[str]:
    for block in blocks:
        match block:
            case Plot(caption, data, layout, wide):
                figure = _data(rounded({"data": data, "layout": layout}, 5))
                yield (
                    f'<figure class="plot{" wide" * wide}"><figcaption>{escape(caption)}'
                    f"</figcaption><div></div>{figure}</figure>"
                )
            case Banner(text):
                yield f'<p class="banner" role="note">{escape(text)}</p>'
            case Viewer(content):
                yield f'<section id="viewer">{_VIEWER}{_data(content)}</section>'
            case Collapsible(summary, inner, pictures):
                body = "".join(_markdown(one, pictures) for one in inner)
                yield f"<details><summary>{escape(summary)}</summary>{body}</details>"
            case str():
                yield _markdown(block, {})


def _markdown(source: str, pictures: Mapping[str, bytes]) -> str:
    parser = MarkdownIt("commonmark", {"html": False}).enable("table")
    tokens = parser.parse(source.replace("@\u200b", "@"))  # So that a command can be copied.
    for token in (child for one in tokens for child in one.children or ()):
        if token.type == "image":
            png = base64.b64encode(pictures.get(str(token.attrs["src"]), b"")).decode()
            token.attrs["src"] = f"data:image/png;base64,{png}"
    return parser.renderer.render(tokens, parser.options, {})


def _data(value: Json) -> str:
    text = json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return f'<script type="application/json">{text}</script>'


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
