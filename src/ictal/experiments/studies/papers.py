"""The papers that ictal repeats. Each is a YAML file beside this one."""

from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from ictal.core.messages import IctalError, suggest

_FOLDER = Path(__file__).parent


def paper_names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.yaml"))


def read_paper(name: str) -> dict[str, Any]:
    """Return what a paper published, its `full` params, and the `reduced` ones laid over them."""
    if name not in paper_names():
        raise IctalError(f"There is no study {name!r}. {suggest(name, paper_names())}")
    return YAML(typ="safe", pure=True).load(_FOLDER / f"{name}.yaml")
