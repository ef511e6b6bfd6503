"""Kills a run just before and just after each write to the store, and checks what a rerun gives.

    PYTHONPATH=tests python -m support.killing [EVERY]

tries every such moment, or one in EVERY. The survey is published, corrected and published again.
"""

import itertools
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from support.office import MOMENTS, Office, walk
from twophase.data_contracts.checking import great_expectations
from twophase.runner.engine import advance
from twophase.store.checkpoints import Checkpoint


def correct(office):
    office.answer("phase_two_follow_up", office.field("phase_two_follow_up").shop[0], wages=500)


def work(office):
    if not (office.folder / "corrected").exists():
        walk(office.survey, None, None)
        correct(office)
        (office.folder / "corrected").touch()
    walk(office.survey, None, None)


def in_a_child(job, kill_at=None):
    """Whether it was killed. Each rename makes two moments: one before it and one after."""
    if child := os.fork():
        status = os.waitpid(child, 0)[1]
        assert status in (0, signal.SIGKILL), f"the run failed with status {status}"
        return status == signal.SIGKILL
    moments, rename = itertools.count(), os.replace

    def at_a_moment():
        if next(moments) == kill_at:
            os.kill(os.getpid(), signal.SIGKILL)

    def watched(*paths):
        at_a_moment()
        rename(*paths)
        at_a_moment()

    os.replace = watched
    try:
        job()
    except BaseException as error:
        sys.excepthook(type(error), error, error.__traceback__)
        os._exit(1)
    os._exit(0)


def outcome(office):
    lists = {path.name: path.read_bytes() for path in office.period.glob("field/*.csv")}
    vintages = sorted(office.period.glob("vintages/*/estimates.csv"))
    return lists, [path.read_bytes() for path in vintages], office.facts()


def check_what_a_reader_sees(office, expected):
    lists, vintages, _ = outcome(office)
    assert lists.items() <= expected[0].items() and vintages == expected[1][: len(vintages)]
    if (results := office.period / "results").exists():
        assert not Checkpoint.at(results).damaged()


def main(every):
    great_expectations()
    advance.SETTLED_SECONDS = 0
    root = Path(tempfile.mkdtemp())
    model = Office(root / "model", None).set_up()

    def hand_everything_in():
        for step in list(MOMENTS.values())[1:]:
            step(model)
            walk(model.survey, None, None)
        shutil.copytree(model.folder, root / "inputs", ignore=shutil.ignore_patterns("runs"))
        work(model)

    in_a_child(hand_everything_in)
    expected, killed = outcome(model), 0
    assert len(expected[0]) == 3 and len(set(expected[1])) == 2
    for moment in itertools.count(every // 2, every):
        office = Office(shutil.copytree(root / "inputs", root / "trial"), None)
        if not in_a_child(lambda office=office: work(office), moment):
            break
        killed += 1
        check_what_a_reader_sees(office, expected)
        in_a_child(lambda office=office: work(office))
        assert outcome(office) == expected, f"after a kill at moment {moment}"
        assert (office.period / "results" / "estimates.csv").read_bytes() == expected[1][-1]
        shutil.rmtree(office.folder)
    shutil.rmtree(root)
    print(f"{killed} kills, each followed by the same field lists, facts and estimates")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1)
