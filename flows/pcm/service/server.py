"""Prefect's server, closed to other sites' pages in the operator's browser. A child of pcm."""

import gc
import sys
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import urlsplit

App = Callable[[Any, Any, Any], Awaitable[None]]


def is_allowed(headers: dict[bytes, bytes]) -> bool:
    """Whether a request comes from this server's own pages, or from no web page at all."""
    origin, *hosts = (
        headers.get(name, b"").decode("latin-1")
        for name in (b"origin", b"host", b"x-forwarded-host")
    )
    return not origin or urlsplit(origin).netloc in filter(None, hosts)


def guarded(app: App) -> App:
    """The ASGI app, refusing each request that is not allowed."""

    async def guard(scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] == "lifespan" or is_allowed(dict(scope["headers"])):
            await app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await send({"type": "http.response.start", "status": 403, "headers": []})
            await send({"type": "http.response.body", "body": b"Not from this server's own pages."})

    return guard


if __name__ == "__main__":
    gc.set_threshold(100_000)  # it loads a great many objects, and nearly all of them stay
    import uvicorn
    from prefect.server.api.server import create_app

    host, port = sys.argv[1:3]
    uvicorn.run(guarded(create_app(final=True)), host=host, port=int(port), log_level="warning")
