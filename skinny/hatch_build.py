"""Puts ictal's source into the wheel, and plotly.js: 5 MB, where its Python package takes 70."""

from importlib.resources import files
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Contents(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        checkout = Path(self.root).parent
        source, included = checkout / "src", build_data["force_include"]
        for file in (source / "ictal").rglob("*"):
            if file.is_file() and "__pycache__" not in file.parts:
                included[str(file)] = file.relative_to(source).as_posix()
        included[str(files("plotly") / "package_data/plotly.min.js")] = "ictal/plotly.min.js"
        included[str(checkout / "LICENSE")] = "ictal/LICENSE"
