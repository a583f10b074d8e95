import pytest

from ictal.core.messages import without_logins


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
