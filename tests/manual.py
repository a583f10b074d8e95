"""Following a page of the manual as a reader would: its commands, its code and its params."""

import os
import re
import subprocess
from contextlib import ExitStack

from helpers import ROOT, write
from ruamel.yaml import YAML
from servers import free_port, running

LEFT_OUT = {
    "make ": "CI runs `make test`, and test_repro.py runs the pipeline that `make run` does.",
    "ictal ui": "It never ends. test_commands.py starts and stops it.",
    "ictal review /path/to/corpus --serve": "It never ends. test_viewer.py starts and stops it.",
    "ictal detect --lsl": "It needs a stream. test_live_signals.py gives it one.",
    "python3 -m venv": "It goes with `pip install`. test_skinny.py makes such an environment.",
    "ictal fetch": "It needs PhysioNet. test_download.py runs it against a mirror on loopback.",
    "pip install": "It takes minutes. test_manual.py has pip build from the same kind of address.",
}
_FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_SERVED_ON = "5001"


def blocks(page):
    return _FENCE.findall((ROOT / page).read_text(encoding="utf-8"))


def write_plugins(page, folder):
    """Write a page's plugins into a project's folder, and return the folder that holds them."""
    for _, text in blocks(page):
        if text.startswith("# plugins/"):
            write(folder / text.partition("\n")[0][2:], text)
    return folder / "plugins"


def merged(params, added):
    if not (isinstance(params, dict) and isinstance(added, dict)):
        return added
    return params | {key: merged(params.get(key), value) for key, value in added.items()}


def follow(page, folder, home, env, preamble=""):
    """Run a page's blocks in order. `/path/to` is `home`. Returns what they printed."""
    yaml, port, printed, code = YAML(typ="safe", pure=True), str(free_port()), [], []
    yaml.representer.sort_base_mapping_type_on_output = False
    env = os.environ | env

    def call(*command):
        done = subprocess.run(
            command, cwd=folder, env=env, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, f"{command[-1]}\n{done.stdout}{done.stderr}"
        printed.append(done.stdout + done.stderr)

    with ExitStack() as servers:
        for language, text in blocks(page):
            text, first = text.replace(_SERVED_ON, port), text.partition("\n")[0]
            if first.startswith(("# plugins/", "# export/")):
                write(folder / first[2:], text)
            elif first == "# Add to params.yaml":
                file = folder / "params.yaml"
                yaml.dump(merged(yaml.load(file), yaml.load(text)), file)
            elif first.startswith("mlflow models serve"):
                servers.enter_context(running(text.split(), int(port), env, cwd=folder))
            elif language == "python":
                code.append(text)
            elif language == "sh":
                lines = [line for line in text.splitlines() if not line.startswith((*LEFT_OUT,))]
                script = "\n".join([preamble, *lines]).replace("/path/to", f"'{home}'")
                # One command of several on a line can fail without ending the script.
                call("bash", "-ec", script.replace(" && ", "; "))
        if code:
            call("python", "-c", "\n".join(code))
    return "".join(printed)
