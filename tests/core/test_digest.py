"""Cache keys follow the code that runs, and nothing else."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from helpers import NETWORK, ROOT, write

from ictal.core.digest import syntax_digest
from ictal.experiments.crossval import training_code
from ictal.experiments.settings import Experiment

SOURCE = "def f(x, y=1):\n    if x:\n        x += 2\n    return g(x, 'a', [y], [])\n"
KEYS = f"""
import json, pathlib
from ictal.core import digest
from ictal.core.cache import Cache
from ictal.experiments.crossval import FoldTrainer
from ictal.experiments.settings import Experiment

experiment, found = Experiment(**{NETWORK | {"loss": "focal"}}), {{}}
trainer = FoldTrainer([], pathlib.Path(), Cache(pathlib.Path()), None)
for name, (file, old, new) in json.loads(input()).items():
    text = (file := digest.PACKAGE / file).read_text()
    assert old in text, name
    file.write_text(text.replace(old, new))
    for function in (digest.code_digest, digest._module_syntax):
        function.cache_clear()
    found[name] = trainer.dataset(experiment).digest, trainer.key(experiment)
    file.write_text(text)
print(json.dumps(found))
"""


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("    if x:", "    # Why.\n\n    if (x):  # How.", True),
        ("    if x:", '    """What it does."""\n    if x:', True),
        ("'a', ", '\n        "a",\n', True),
        ("y=1", "y=1.0", False),
        ("y=1", "y=True", False),
        ("'a'", "'b'", False),
        ("+=", "-=", False),
        ("    return", "        return", False),
        ("[y], []", "[], [y]", False),
    ],
)
def test_a_syntax_digest_ignores_comments_docstrings_and_layout(old, new, same):
    assert (syntax_digest(SOURCE.replace(old, new)) == syntax_digest(SOURCE)) == same


@pytest.mark.slow
def test_an_edit_drops_the_caches_that_its_code_filled_and_no_other(tmp_path):
    """Each edit is made in a copy of ictal, and is listed with the keys that it must change."""
    comment = '"""\n\n', ' More."""\n\n# A comment.\n'
    code = "\nimport ", "\nimport os\nimport "
    edits = {
        "none": (["training/losses.py", "", ""], []),
        "a comment in the loss": (["training/losses.py", *comment], []),
        "a comment in the features": (["features/spectra.py", *comment], []),
        "the downloader": (["corpora/download.py", *code], []),
        "progress": (["core/messages.py", *code], []),
        "another model": (["models/dcrnn.py", *code], []),
        "post-processing": (["scoring/postprocess.py", *code], []),
        "the loss": (["training/losses.py", "missing**self.gamma", "missing"], ["folds"]),
        "the model": (["models/lstm.py", "\nfrom ", "\nimport os\nfrom "], ["folds"]),
        "the loop": (["training/loop.py", *code], ["folds"]),
        "the features": (["features/spectra.py", *code], ["features", "folds"]),
        "a reader": (["signals/edf.py", *code], ["features", "folds"]),
    }
    shutil.copytree(ROOT / "src/ictal", tmp_path / "ictal")
    done = subprocess.run(
        [sys.executable, "-c", KEYS],
        input=json.dumps({name: edit for name, (edit, _) in edits.items()}),
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    keys = json.loads(done.stdout)
    changed = {
        name: [kind for at, kind in enumerate(["features", "folds"]) if own[at] != keys["none"][at]]
        for name, own in keys.items()
    }
    assert changed == {name: kinds for name, (_, kinds) in edits.items()}


def test_a_plugins_code_counts_and_its_comments_do_not(tmp_path):
    def code_of(extra):
        source = "import ictal\nclass Own(ictal.Network):\n    def build(self, spec): ...\n"
        write(tmp_path / "own.py", source + extra)
        return training_code(Experiment.parse(NETWORK | {"model": "own"}, "params", tmp_path))

    assert code_of("") == code_of("# A comment.\n") != code_of("SIZE = 2\n")
    file = tmp_path / "weights"
    for method in ("external_digest", "borrowed"):
        reads = f"    def {method}(self): return Path({str(file)!r}).read_text()\n"
        found = set()
        for weights in ("one", "other"):
            write(file, weights)
            found.add(code_of(f"{reads}from pathlib import Path\n"))
        assert len(found) == 2
