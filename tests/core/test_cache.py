import os

from helpers import write

from ictal.core.cache import Cache


def test_the_cache_fills_once_and_prunes_only_what_is_old(tmp_path):
    cache, calls = Cache(tmp_path), []
    for key in ("old", "new", "old"):
        cache.get("kind", key, lambda folder: calls.append(write(folder / "f", "12345")))
    assert len(calls) == 2
    os.utime(cache.path("kind", "old"), (0, 0))
    assert cache.prune(1) == 5
    assert (cache.has("kind", "old"), cache.has("kind", "new")) == (False, True)
