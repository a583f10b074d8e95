"""The viewer's HTTP server. It is for one reader on this machine, and trusts nobody else there.

Every address begins with a random token. No address names a file: a stay is asked for by number.
"""

import json
import re
import secrets
import socket
from collections.abc import Awaitable, Callable
from importlib.resources import files
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ictal.api.viewer.exports import FORMATS, archive
from ictal.api.viewer.session import (
    Conflict,
    Judgement,
    PageQuery,
    Session,
    StateQuery,
    Stretch,
    Undo,
)
from ictal.api.viewer.stays import Stay
from ictal.core.messages import IctalError
from ictal.core.settings import Settings
from ictal.report.pages.layout import plotly_js

HOST = "127.0.0.1"
MAX_REQUEST_BYTES = 65536
_HOSTS = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?")  # An SSH tunnel may have another port.
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; connect-src "
        "'self'; img-src data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

Endpoint = Callable[[Request], Awaitable[Response]]


class _Guard:
    """Refuses any request that did not come from the viewer's own page."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token.encode()

    def _refusal(self, scope: Scope) -> Response | None:
        headers, given = Headers(scope=scope), scope["path"][1:].partition("/")[0]
        host, size = headers.get("host", ""), headers.get("content-length", "0")
        if not _HOSTS.fullmatch(host) or headers.get("origin") not in (None, f"http://{host}"):
            return PlainTextResponse("The viewer answers only its own page.", 403)
        if not secrets.compare_digest(given.encode(errors="replace"), self._token):
            return PlainTextResponse("Open the address that `ictal review --serve` printed.", 403)
        if "transfer-encoding" in headers or not size.isdigit() or int(size) > MAX_REQUEST_BYTES:
            return PlainTextResponse(f"A request may have {MAX_REQUEST_BYTES} bytes.", 413)
        if scope["method"] == "POST" and headers.get("content-type") != "application/json":
            return PlainTextResponse("Send JSON.", 415)
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await (self._refusal(scope) or self._app)(scope, receive, with_headers)


def _stay(session: Session, request: Request) -> Stay:
    if (at := request.path_params["stay"]) >= len(session.stays):
        raise IctalError(f"There is no stay {at}.")
    return session.stays[at]


def _application(session: Session, token: str) -> ASGIApp:
    def of_stay(answer: Callable[[Stay, Any], object], kind: type[Settings]) -> Endpoint:
        async def endpoint(request: Request) -> Response:
            given: object = dict(request.query_params)
            if request.method == "POST":
                try:
                    given = json.loads(await request.body())
                except (ValueError, RecursionError):
                    raise IctalError("The request is not JSON.") from None
            stay, parsed = _stay(session, request), kind.parse(given, "The request")
            return _Json(await run_in_threadpool(answer, stay, parsed))

        return endpoint

    def export(request: Request) -> Response:
        if (kind := request.path_params["format"]) not in FORMATS:
            raise IctalError(f"There is no format {kind!r}.")
        name, content = archive(_stay(session, request).parts, session.verdicts, kind)
        disposition = {"Content-Disposition": f'attachment; filename="{name}"'}
        return Response(content, headers=disposition, media_type="application/octet-stream")

    def failed(request: Request, error: Exception) -> Response:
        status = 409 if isinstance(error, Conflict) else 500 if isinstance(error, OSError) else 400
        text = str(error)
        if isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}."
        return PlainTextResponse(text.encode(errors="replace"), status)

    stay = "/api/stays/{stay:int}"
    routes = [
        Route("/api/about", lambda _: _Json(session.about())),
        Route("/api/suggestions", lambda _: _Json(session.suggestions())),
        Route(f"{stay}/state", of_stay(session.state, StateQuery)),
        Route(f"{stay}/page", of_stay(session.page, PageQuery)),
        Route(f"{stay}/overview", of_stay(session.overview, Stretch)),
        Route(f"{stay}/explanation", of_stay(session.explanation, Stretch)),
        Route(f"{stay}/verdicts", of_stay(session.judge, Judgement), methods=["POST"]),
        Route(f"{stay}/undo", of_stay(session.undo, Undo), methods=["POST"]),
        Route(f"{stay}/export/{{format}}", export),
        Route("/plotly.js", lambda _: FileResponse(plotly_js(), media_type="text/javascript")),
        Mount("/", StaticFiles(directory=str(files(__package__) / "static"), html=True)),
    ]
    handlers = {IctalError: failed, OSError: failed}
    app = Starlette(routes=[Mount(f"/{token}", routes=routes)], exception_handlers=handlers)
    return _Guard(app, token)


class _Json(JSONResponse):
    def render(self, content: Any) -> bytes:
        """Write ASCII, since a file's name need not be valid Unicode."""
        return json.dumps(content, allow_nan=False, separators=(",", ":")).encode()


class Server:
    """Listens as soon as it is made, and answers once it is run."""

    def __init__(self, session: Session, port: int) -> None:
        token = secrets.token_urlsafe(24)
        try:
            self._socket = socket.create_server((HOST, port))
        except OSError as error:
            raise IctalError(
                f"The port {port} cannot be used: {error.strerror}. Give --port another, or leave "
                "it out."
            ) from None
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.address = f"http://{HOST}:{self._socket.getsockname()[1]}/{token}/"
        config = uvicorn.Config(
            _application(session, token),
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=2,
        )
        self._server = uvicorn.Server(config)

    def run(self) -> None:
        """Serve until the process is interrupted."""
        with self._socket:
            self._server.run([self._socket])
