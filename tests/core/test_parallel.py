import os

import pytest

from ictal import IctalError
from ictal.core.parallel import Compute


def test_workers_keep_the_order():
    assert Compute(jobs=2).map(abs, range(0, -20, -1), "x") == list(range(20))


def test_a_worker_that_dies_is_named():
    with pytest.raises(IctalError, match=r"Lower compute\.jobs"):
        Compute(jobs=2).map(os._exit, [1, 1], "x")
