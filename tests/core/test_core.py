import json
import os

import pytest
from helpers import write

from ictal import IctalError
from ictal.core.cache import Cache
from ictal.core.files import atomic, atomic_folder, parse_document, read_text, to_json
from ictal.core.messages import without_logins
from ictal.core.parallel import Compute


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    target = write(tmp_path / "a.txt", "old")

    def fail():
        with atomic(target) as draft:
            draft.write_text("half")
            raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        fail()
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_a_folder_is_replaced_whole(tmp_path):
    write(tmp_path / "out/old.txt", "old")
    with atomic_folder(tmp_path / "out") as draft:
        write(draft / "new.txt", "new")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["new.txt"]


def test_json_has_null_for_what_is_undefined():
    value = {"a": float("nan"), "b": [1, float("inf")], "c": [{"d": 'é"'}], "e": {}}
    assert json.loads(to_json(value)) == {"a": None, "b": [1, None], "c": [{"d": 'é"'}], "e": {}}


@pytest.mark.parametrize(
    ("text", "message"), [('{"format": 2}', "Upgrade"), ("[]", "no format"), ("{", "damaged")]
)
def test_documents_that_cannot_be_trusted_are_refused(text, message):
    with pytest.raises(IctalError, match=message):
        parse_document(text, 1, "x.json")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_reads_the_same_in_any_encoding(tmp_path, encoding):
    assert read_text(write(tmp_path / "t", "Zoë µV\r\nb\r".encode(encoding))) == "Zoë µV\nb\n"


def test_the_cache_fills_once_and_prunes_only_what_is_old(tmp_path):
    cache, calls = Cache(tmp_path), []
    for key in ("old", "new", "old"):
        cache.get("kind", key, lambda folder: calls.append(write(folder / "f", "12345")))
    assert len(calls) == 2
    os.utime(cache.path("kind", "old"), (0, 0))
    assert cache.prune(1) == 5
    assert (cache.has("kind", "old"), cache.has("kind", "new")) == (False, True)


def test_workers_keep_the_order():
    assert Compute(jobs=2).map(abs, range(0, -20, -1), "x") == list(range(20))


def test_a_worker_that_dies_is_named():
    with pytest.raises(IctalError, match=r"Lower compute\.jobs"):
        Compute(jobs=2).map(os._exit, [1, 1], "x")


@pytest.mark.parametrize(
    ("address", "message", "expected"),
    [
        ("", "no answer from https://me:a@b/c@host/x\nmore", "no answer from https://host/x"),
        ("pg://me:top@s3cret@host/db", "unknown host 's3cret@host'", "unknown host '***@host'"),
        ("pg://me:s3cret%21@host/db", "s3cret! is wrong", "*** is wrong"),
        ("pg://host/db?password=s3cret&a=b", "tried password=s3cret", "tried password=***"),
        ("pg://host:5432/db", "port 5432 refused", "port 5432 refused"),
    ],
)
def test_an_error_is_quoted_without_logins(address, message, expected):
    assert without_logins(OSError(message), address) == expected
