import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from helpers import run, write

import ictal
from ictal import IctalError

FILES = {
    "RECORDS": b"index",
    "chb01/chb01_01.edf": bytes(range(256)) * 9000,
    "chb02/chb02_16+.edf": b"two",
    "chb03/x": b"3",
}
BIG = "chb01/chb01_01.edf"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name, server = self.path[1:].replace("%2B", "+"), self.server
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if server.ranges else 0
        server.requests.append((name, start))
        body = server.files.get(name)
        if body is None or start >= len(body):
            self.send_error(404 if body is None else 416)
            return
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body) - start))
        self.end_headers()
        self.wfile.write(body[start:][: server.cut_after])

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as own:
        sums = "".join(
            f"{hashlib.sha256(body).hexdigest()} {name}\n" for name, body in FILES.items()
        )
        own.files, own.requests = FILES | {"SHA256SUMS.txt": sums.encode()}, []
        own.cut_after, own.ranges, own.url = None, True, f"http://127.0.0.1:{own.server_port}"
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield own
        own.shutdown()


def held(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }


def test_the_command_fetches_some_patients_and_then_nothing(server, tmp_path):
    command = ("ictal", "fetch", "chbmit", "--patients", "chb01", "CHB02", "--url", server.url)
    assert "3/3" in run(tmp_path, *command).stderr
    assert held(tmp_path / "chbmit") == {
        name: body for name, body in FILES.items() if "03" not in name
    }
    server.requests.clear()
    run(tmp_path, *command)
    assert server.requests == [("SHA256SUMS.txt", 0)]


def test_a_broken_download_resumes_where_it_stopped(server, tmp_path):
    server.cut_after = 1_000_000
    assert held(ictal.fetch("chbmit", tmp_path, url=server.url)) == FILES
    assert [start for name, start in server.requests if name == BIG] == [0, 1_000_000, 2_000_000]


@pytest.mark.parametrize(
    ("part", "ranges"),
    [(FILES[BIG], True), (b"wrong", True), (FILES[BIG][:9], False)],
    ids=["whole", "wrong", "no ranges"],
)
def test_whatever_an_earlier_run_left(server, tmp_path, part, ranges):
    write(tmp_path / "chb01/.chb01_01.edf.part", part)
    server.ranges = ranges
    assert held(ictal.fetch("chbmit", tmp_path, url=server.url)) == FILES


def test_a_file_that_fails_its_checksum_is_not_kept(server, tmp_path):
    server.files["RECORDS"] = b"other"
    with pytest.raises(IctalError, match="does not match its checksum"):
        ictal.fetch("chbmit", tmp_path, url=server.url)
    assert held(tmp_path) == {}


def test_a_users_edit_is_not_overwritten(server, tmp_path):
    write(tmp_path / "RECORDS", "mine")
    with pytest.raises(IctalError, match="not the published file"):
        ictal.fetch("chbmit", tmp_path, url=server.url)
    assert held(tmp_path) == {"RECORDS": b"mine"}


def test_bad_names_are_refused(server, tmp_path):
    with pytest.raises(IctalError, match="Did you mean 'chb01'"):
        ictal.fetch("chbmit", tmp_path, patients=["chb1"], url=server.url)
    server.files["SHA256SUMS.txt"] = b"0" * 64 + b" ../outside\n"
    with pytest.raises(IctalError, match="within the corpus"):
        ictal.fetch("chbmit", tmp_path / "in", url=server.url)
    assert held(tmp_path) == {}
