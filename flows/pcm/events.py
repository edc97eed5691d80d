"""The events that start a rerun or call the operator, and how they reach Prefect.

An event is only a prompt: the run that it starts asks the store what there is to clear. Importing
this loads no Prefect.
"""

import base64
import ipaddress
import json
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from threading import Event, Thread
from typing import Any
from urllib.parse import urlsplit
from uuid import uuid4

from pcm.store.database import Store

SUBMISSION_ACCEPTED, RERUN_NEEDED = "pcm.submission.accepted", "pcm.rerun.needed"
AWAITING_APPROVAL = "pcm.day.awaiting_approval"
_MOST_WAIT_SECONDS = 2.0

Payloads = Sequence[Mapping[str, Any]]
# Emits the event of that name with each payload, and returns whether a server took them.
Emit = Callable[[Store, str, Payloads], bool]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@dataclass(frozen=True)
class Api:
    """The address of a Prefect API, and the Authorization header that it wants."""

    url: str
    authorization: str | None = None

    @classmethod
    def from_environment(cls) -> "Api | None":
        if not (url := os.environ.get("PREFECT_API_URL")):
            return None
        if password := os.environ.get("PREFECT_API_AUTH_STRING"):
            return cls(url, f"Basic {base64.b64encode(password.encode()).decode()}")
        key = os.environ.get("PREFECT_API_KEY")
        return cls(url, f"Bearer {key}" if key else None)

    def to_json(self) -> str:
        return json.dumps(asdict(self))


def api_file(store: Store) -> Path:
    """The file in which a running `pcm serve` tells other commands of its Prefect API."""
    return store.state / "prefect-api"


def _api_for(store: Store) -> Api | None:
    """The API of the service that is running, or else the one that the environment names."""
    given = Api.from_environment()
    with suppress(OSError, ValueError, TypeError):
        served = Api(**json.loads(api_file(store).read_bytes()))
        # Once the service has died, any program may have its port, and must not get its password.
        if store.is_locked("serve"):
            is_given_better = given and given.url == served.url and not served.authorization
            return given if is_given_better else served
    return given


def resource_id(store: Store) -> str:
    """The id of the market that an event is about."""
    return f"pcm.market.{store.path}"


def market_resource(store: Store) -> dict[str, str]:
    """The labels by which an event names its market, and by which a trigger matches it."""
    return {"prefect.resource.id": resource_id(store), "pcm.store": store.identity}


def _event(store: Store, name: str, payload: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "id": str(uuid4()),
        "occurred": datetime.now(UTC).isoformat(),
        "event": name,
        "resource": market_resource(store),
        "payload": payload,
    }


def _post(api: Api, events: list[dict[str, Any]]) -> None:
    from urllib.request import ProxyHandler, Request, build_opener  # slow to load

    url, body = f"{api.url.rstrip('/')}/events", json.dumps(events).encode()
    request = Request(url, body, {"Content-Type": "application/json"})
    if api.authorization:
        request.add_unredirected_header("Authorization", api.authorization)
    is_local = is_loopback(urlsplit(url).hostname or "")
    opener = build_opener(ProxyHandler({} if is_local else None))
    opener.open(request, timeout=_MOST_WAIT_SECONDS).close()


def emit_if_known(store: Store, name: str, payloads: Payloads) -> bool:
    """Emit an event with each payload, if a Prefect server is known. Returns whether it took them.

    It never raises, and waits at most 2 s. It posts the events itself, because Prefect takes longer
    to import than a submission takes to judge.
    """
    taken = Event()

    def send() -> None:
        with suppress(Exception):
            if api := _api_for(store):
                _post(api, [_event(store, name, own) for own in payloads])
                taken.set()

    if payloads:
        # A socket's timeout covers neither a name lookup nor an answer that trickles in.
        (thread := Thread(target=send, daemon=True)).start()
        thread.join(_MOST_WAIT_SECONDS)
    return taken.is_set()


def emit_by_client(store: Store, name: str, payloads: Payloads) -> bool:
    """Emit an event with each payload through Prefect's client. Returns True, or else raises."""
    from prefect import get_client

    with get_client(sync_client=True) as client:
        client.request("POST", "/events", json=[_event(store, name, own) for own in payloads])
    return True


def emit_accepted(store: Store, payloads: Payloads) -> None:
    """Emit `pcm.submission.accepted` with each payload. The sweep makes up for one that is lost."""
    emit_if_known(store, SUBMISSION_ACCEPTED, payloads)


def emit_rerun_needed(store: Store, days: Sequence[date], cause: str) -> None:
    """Emit `pcm.rerun.needed`. Raises if the server does not take it."""
    emit_by_client(store, RERUN_NEEDED, [{"trade_dates": list(map(str, days)), "cause": cause}])
