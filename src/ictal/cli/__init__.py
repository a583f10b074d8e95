"""The `ictal` command. Each subcommand is a thin call of a public function."""

import codecs
import io
import json
import os
import sys

from ictal.cli.commands import app
from ictal.core.messages import exit_on_error


def _escaped(error: UnicodeError) -> tuple[str | bytes, int]:
    """Write what the output's encoding lacks as JSON would, and a file's name as its own bytes."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    is_byte = "\udc80" <= letter <= "\udcff"
    return os.fsencode(letter) if is_byte else json.dumps(letter)[1:-1], error.start + 1


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        codecs.register_error("ictal", _escaped)
        sys.stdout.reconfigure(errors="ictal")
    with exit_on_error():
        app(prog_name="ictal")
