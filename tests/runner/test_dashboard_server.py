"""The dashboard's server: where it listens, whom it answers, and that it stops."""

import socket

import httpx
import pytest

from twophase.dashboard.serving import Served, serving
from twophase.errors import InputError
from twophase.store.period import periods_in


def get(address, **headers):
    return httpx.get(address, headers=headers, trust_env=False, timeout=60)


def test_it_answers_under_its_own_names_alone_and_frees_its_port(tmp_path):
    with serving([Served(tmp_path / "gone.yaml")], port=0) as address:
        port = httpx.URL(address).port
        assert "the survey file cannot be read" in get(address).text
        assert get(address, host=f"localhost:{port}").status_code == 200
        assert get(address, host="elsewhere.example").status_code == 400
    socket.create_server(("127.0.0.1", port)).close()


def test_a_port_in_use_is_refused():
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(InputError, match="already in use"),
        serving([], port=taken.getsockname()[1]),
    ):
        pass


def test_periods_are_the_folders_that_a_run_has_opened_in_natural_order(tmp_path):
    for name in ("2026-10/ledger", "2026-9/vintages", "returns/2026-9", ".draft-1/ledger"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "store.json").touch()
    assert periods_in(tmp_path) == ["2026-9", "2026-10"]
    assert periods_in(tmp_path / "absent") == []
