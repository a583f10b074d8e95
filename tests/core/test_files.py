import json

import pytest
from helpers import write

from ictal import IctalError
from ictal.core.files import atomic, atomic_folder, parse_document, read_text, to_json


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
