import pickle
import subprocess
import sys

import pytest
from helpers import NETWORK, write

from ictal import IctalError
from ictal.core.digest import digest
from ictal.core.settings import plugins_in
from ictal.experiments.settings import Experiment
from ictal.training.losses import LOSSES

LOSS = "import ictal\n{}\nclass Own(ictal.Loss):\n    def __call__(self, *_):\n        {}\n"
MODEL = "import ictal\nclass Own(ictal.Network):\n    def build(self, spec): ...\n"
TREE = {
    "own.py": LOSS.format("from . import _a", "from .deep.b import B; return _a.A + B"),
    "_a.py": "from .pack import A\n",
    "pack/__init__.py": "from .inner import A\n",
    "pack/inner.py": "A = 1\n",
    "deep/b.py": "from .._a import A\nB = 10 * A\n",
}


def folder_of(folder, files):
    for name, text in files.items():
        write(folder / name, text)
    return folder


def experiment(folder, **keys):
    return Experiment.parse(NETWORK | keys, "params.yaml", folder)


def test_a_plugin_holds_what_it_imports_and_nothing_else(tmp_path):
    loss = LOSSES.create("own", folder_of(tmp_path / "now", TREE | {"unused.py": "1 / 0"}))
    assert loss.PLUGIN.sources == TREE
    loss.PLUGIN.save(tmp_path / "kept")
    edited = LOSSES.create("own", folder_of(tmp_path / "now", {"pack/inner.py": "A = 2\n"}))
    assert (edited(), loss(), LOSSES.create("own", tmp_path / "kept")()) == (22, 11, 11)


def test_a_worker_needs_no_files(tmp_path):
    sent = pickle.dumps(LOSSES.create("own", folder_of(tmp_path / "plugins", TREE)))
    (tmp_path / "plugins").rename(tmp_path / "gone")
    worker = "import pickle, sys; print(pickle.load(sys.stdin.buffer)())"
    assert subprocess.check_output([sys.executable, "-c", worker], input=sent).strip() == b"11"


def test_a_plain_import_means_the_installed_package(tmp_path):
    files = {"own.py": LOSS.format("import math", "return math.e"), "math.py": "e = 0"}
    loss = LOSSES.create("own", folder_of(tmp_path, files))
    assert (loss(), loss.PLUGIN.neighbours) == (pytest.approx(2.718, abs=1e-3), ())


def test_a_neighbour_counts_in_the_settings_digest_even_if_only_a_search_may_choose_it(tmp_path):
    search = {"space": {"loss.name": {"choices": ["focal", "own"]}}}
    for keys in ({"loss": "own"}, {"search": search}):
        found = [
            experiment(folder_of(tmp_path, TREE | edit), **keys).settings_digest()
            for edit in ({}, {"unused.py": "X = 1"}, {"deep/b.py": "B = 0"})
        ]
        assert found[0] == found[1] != found[2]


def test_a_model_with_no_neighbours_has_the_digest_that_ledgers_hold(tmp_path):
    found = experiment(folder_of(tmp_path, {"own.py": MODEL}), model="own")
    assert found.settings_digest() == digest(found.stored(), digest("own.py", MODEL))


def test_a_file_hides_only_a_built_in_component_of_its_own_kind(tmp_path):
    folder_of(tmp_path, {"focal.py": MODEL, "mirror.py": "X = 1", "dice.py": LOSS.format("", "1")})
    for loss, files in (("focal", ["focal.py"]), ("dice", ["focal.py", "dice.py"])):
        found = experiment(tmp_path, model="focal", loss=loss)
        assert [plugin.file for plugin in plugins_in(found)] == files


@pytest.mark.parametrize(
    ("first_line", "neighbour", "message"),
    [
        ("from . import near", "\n1 / 0", "plugins/near.py, line 2, raised ZeroDivisionError"),
        ("def f(): from . import near", "\n\ndef (", "plugins/near.py, line 3, raised SyntaxError"),
        ("import near", "", r"own.py, line 2, .*'near'.*write `from \. import NAME`"),
        ("from .far import x", "", "own.py, line 2, .*'plugins.far'. Check that it is in plugins/"),
        ("from .. import near", "", "own.py, line 2, raised ImportError"),
        ("class Two(ictal.Loss): __call__ = id", "", "2 subclasses of ictal.Loss .*exactly one"),
    ],
)
def test_a_fault_is_told_with_its_file_and_line(tmp_path, first_line, neighbour, message):
    folder_of(tmp_path, {"own.py": LOSS.format(first_line, "1"), "near.py": neighbour})
    with pytest.raises(IctalError, match=f"params.yaml: loss: .*{message}"):
        experiment(tmp_path, loss="own")


def test_features_of_the_wrong_shape_are_refused(tmp_path):
    source = "import ictal\nclass F(ictal.FeatureSet):\n    def transform(self, x): return x.std(2)"
    with pytest.raises(IctalError, match=r"'flat' turn shape \(1, 18, 200\) into \(1, 18\)\. Make"):
        experiment(folder_of(tmp_path, {"flat.py": source}), features="flat", augment=[])
