"""Kills, full disks and files in motion: each recovers or stops clearly, and no draw is lost."""

import errno
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pandas as pd
import pytest

TESTS = Path(__file__).parents[1]


@pytest.mark.parametrize("every", ["59", pytest.param("7", marks=pytest.mark.slow)])
def test_a_killed_run_ends_the_same_when_it_is_run_again(every):
    path = os.pathsep.join([str(TESTS), str(TESTS.parent)])
    finished = subprocess.run(
        [sys.executable, "-m", "support.killing", every],
        env={**os.environ, "PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    assert int(finished.stdout.split()[0]) >= 4


@pytest.mark.parametrize("writes_that_fit", [1, 9, 16])
def test_a_full_disk_stops_the_run_and_loses_nothing(office_at, monkeypatch, writes_that_fit):
    office, room, flush = office_at("phase one issued"), iter(range(writes_that_fit)), os.fsync
    office.hand_in("phase_one")

    def until_full(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        flush(descriptor)

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", until_full)
        assert "No space left" in office.refusal()
    assert office.run() == "waiting"
    pd.testing.assert_frame_equal(
        office.field("phase_two"), office_at("phase two issued").field("phase_two")
    )


def test_a_file_that_is_still_being_copied_closes_nothing(office_at, monkeypatch):
    monkeypatch.setattr("twophase.runner.engine.advance.SETTLED_SECONDS", 2)
    office = office_at("phase one issued")
    office.edit("  n: 300\n", "  n: 300\n  closes: 2001-01-01\n")
    office.hand_in("phase_one")
    path, finished = office.folder / office.returns("phase_one"), threading.Event()
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:100]))

    def copy_slowly():
        with path.open("a", buffering=1) as file:
            for line in lines[100:]:
                file.write(line)
                if not finished.is_set():
                    time.sleep(0.5)

    (copying := threading.Thread(target=copy_slowly)).start()
    message = office.refusal()
    finished.set()
    copying.join()
    assert "still being written" in message and len(office.facts()) == 1
    assert office.run() == "waiting"
    pd.testing.assert_frame_equal(
        office.field("phase_two"), office_at("phase two issued").field("phase_two")
    )


def test_a_field_list_held_open_is_named_and_nothing_is_redrawn(office_at, monkeypatch):
    office, rename = office_at("phase one issued"), os.replace
    office.edit("  n: 300\n", "  n: 300\n  field_columns: [staff]\n")
    before = office.field("phase_one")

    def as_on_windows(source, target):
        if Path(target).name == "phase_one.csv" and Path(target).exists():
            raise PermissionError(errno.EACCES, "it is open in another program", str(target))
        rename(source, target)

    with monkeypatch.context() as held:
        held.setattr(os, "replace", as_on_windows)
        assert "phase_one.csv" in office.refusal()
    assert office.run() == "waiting"
    assert office.field("phase_one").shop.tolist() == before.shop.tolist()


@pytest.mark.parametrize("name", ["units.parquet", "manifest.json"])
def test_a_damaged_fact_stops_the_run(office_at, name):
    office = office_at("phase two issued")
    path = office.period / "ledger" / "0001-draw-phase_one" / name
    path.write_bytes(path.read_bytes().replace(b'"seed": 7', b'"seed": 8').removesuffix(b"PAR1"))
    assert "Restore the ledger" in office.refusal()


def test_a_store_of_a_newer_version_is_refused_untouched(office_at):
    office = office_at("phase one issued")
    office.hand_in("phase_one")
    (office.period.parent / "store.json").write_text(json.dumps({"format": 99, "survey": "shops"}))
    before = office.files("..")
    assert "Upgrade twophase" in office.refusal("--close", "phase_one")
    assert office.command("verify", office.survey).status == 2
    assert office.files("..") == before
