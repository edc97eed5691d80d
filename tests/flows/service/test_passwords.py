"""The password of Prefect's API, and the settings that our own server keeps apart from."""

import os

import httpx
import pytest

from pcm.request import Request
from tests.servers import Service
from tests.support import (
    market,
    process,
    write,
)


def test_listening_beyond_loopback_needs_authentication(folder):
    done = process("serve", folder, "--host", "0.0.0.0")
    assert (done.returncode, "PREFECT_SERVER_API_AUTH_STRING" in done.stderr) == (2, True)


@pytest.mark.slow
def test_it_works_behind_prefects_authentication(folder, tmp_path):
    env = {**os.environ, "PREFECT_SERVER_API_AUTH_STRING": "operator:secret"}
    with Service(folder, env=env) as service:
        service.pays(500)
        runs = f"http://127.0.0.1:{service.port}/api/flow_runs/filter"
        assert httpx.post(runs).status_code == 401
        assert httpx.post(runs, auth=("operator", "secret")).json()

        # To another market, this is an outside server.
        other, url = write(tmp_path / "other", market()), f"http://127.0.0.1:{service.port}/api"
        for given in ({}, {"PREFECT_API_AUTH_STRING": ""}, {"PREFECT_API_AUTH_STRING": "a:b"}):
            for command in ("serve", "run"):
                done = process(command, other, env=env | given | {"PREFECT_API_URL": url})
                assert done.returncode == 2 and "Serving" not in done.stdout
                assert done.stderr.startswith("PREFECT_API_AUTH_STRING: the Prefect server")
        given = {"PREFECT_API_URL": url, "PREFECT_API_AUTH_STRING": "operator:secret"}
        with Service(other, env=os.environ | given) as second:
            second.pays(500)


@pytest.mark.slow
def test_its_own_server_leaves_the_users_database_alone(folder, tmp_path):
    theirs = f"sqlite+aiosqlite:///{tmp_path}/theirs.db"
    names = "PREFECT_API_DATABASE_CONNECTION_URL", "prefect_server_database_connection_url"
    assert process("run", folder, env=os.environ | dict.fromkeys(names, theirs)).returncode == 0
    assert not (tmp_path / "theirs.db").exists()
    assert (folder / "market.duckdb.state" / "prefect-run" / "prefect.db").exists()


@pytest.mark.parametrize("given", [None, "", " ", "user:", "user:secret"])
def test_a_password_is_made_unless_one_is_given(folder, monkeypatch, given):
    from pcm.service.password import own_password

    if given is not None:
        monkeypatch.setenv("PREFECT_SERVER_API_AUTH_STRING", given)
    store = Request(folder=folder).store
    password, where = own_password(store)
    assert own_password(store) == (password, where)
    if given == "user:secret":
        assert (password, where) == (given, "PREFECT_SERVER_API_AUTH_STRING")
    else:
        assert len(password) > 40 and os.stat(where).st_mode & 0o777 == 0o600
