"""The password of Prefect's API: that of our own server, and that of another."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pcm.drafts import write_whole
from pcm.store.database import Store
from pcm_schemas.errors import BadInput, Fault

OF_SERVER, OF_CLIENT = "PREFECT_SERVER_API_AUTH_STRING", "PREFECT_API_AUTH_STRING"


def given_password(variable: str = OF_SERVER) -> str | None:
    """The variable's value, as user:password. None if it is unset, or its password is blank."""
    given = os.environ.get(variable, "")
    if not given.isascii():
        raise BadInput(Fault(variable, "may hold only ASCII, since Prefect can check no other."))
    return given if given.split(":", 1)[-1].strip() else None


def own_password(store: Store) -> tuple[str, str]:
    """The password of our own server, and where to find it. One is made if none is given."""
    if given := given_password():
        return given, OF_SERVER
    path = store.state / "prefect-password"
    with store.lock("store"):
        with suppress(FileNotFoundError):
            if re.fullmatch(rb"pcm:[0-9a-f]{48}\n", kept := path.read_bytes()):
                return kept.decode().strip(), str(path)
        made = f"pcm:{secrets.token_hex(24)}"
        write_whole(path, f"{made}\n", store.operators.keep)
    return made, str(path)


@contextmanager
def password_refusals() -> Iterator[None]:
    """Turn a 401 or 403 from Prefect into BadInput that says which variable to set."""
    try:
        yield
    except Exception as error:
        refused = error.__cause__ if isinstance(error, RuntimeError) else error
        if getattr(getattr(refused, "response", None), "status_code", None) not in (401, 403):
            raise
        does = "refuses the" if given_password(OF_CLIENT) else "wants a"
        cause = f"the Prefect server at PREFECT_API_URL {does} password. Set this to user:password."
        raise BadInput(Fault(OF_CLIENT, cause)) from None
