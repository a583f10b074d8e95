"""The `ictal` command. Each subcommand is a thin call of a public function."""

from ictal.cli.commands import app
from ictal.core.messages import exit_on_error


def main() -> None:
    with exit_on_error():
        app(prog_name="ictal")
