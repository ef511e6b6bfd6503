"""Playing both frames of a survey on one population, and combining them."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import pandas as pd

from twophase.config.survey import Survey
from twophase.errors import InputError, collect_notices, counted, located, notify
from twophase.files.source import Source
from twophase.rehearsal.play import Player
from twophase.rehearsal.population import read_population
from twophase.rehearsal.replicates import Referee
from twophase.rehearsal.saved import fingerprint
from twophase.rehearsal.summary import referee_of
from twophase.stages.drawing.sizes import targets_table
from twophase.stages.results.two_frames import REVISION, Combination, combine
from twophase.stages.stage import Tables
from twophase.store import digests


class PairPlayer(Player):
    """Each frame's draws and stages go by its name and theirs, as in `mobile_phase_one`."""

    def __init__(self, players: Sequence[Player], population: pd.DataFrame) -> None:
        self.players = {one.survey.frame.name: one for one in players}
        self.survey, self.population, self.notices = players[0].survey, population, []
        self.history = {}

    @property
    def draws(self) -> list[str]:
        return [f"{name}_{draw}" for name, one in self.players.items() for draw in one.draws]

    def play(self, replicate: int, *, skip: Sequence[str] = ()) -> dict[str, Tables]:
        frames, self.notices = {}, []
        for name, shared in self.players.items():
            with located(f"frame {name}"):
                player = copy(shared)  # a worker's threads share the players
                frames[name] = player.play(replicate, skip=(*skip, "variance", "output"))
            self.notices += [f"{name}: {text}" for text in player.notices]
        seed = {"seed": self.survey.seed + replicate}
        settings = Combination.of(
            *(one.survey.model_copy(update=seed) for one in self.players.values())
        )
        with collect_notices() as notices:
            made = combine(settings, frames)
        self.notices += notices
        tables = {f"{name}_{stage}": one for name in frames for stage, one in frames[name].items()}
        return tables | {
            "variance": made | {"targets": targets_table([]).assign(draw="", cv=np.nan)}
        }


def referee_of_frames(surveys: Sequence[Survey], source: Source) -> tuple[Referee, str]:
    """The population marks each frame's units with 1, in a column of the frame's name.

    Also returns the fingerprint of all that a replicate depends on.
    """
    if surveys[0].rehearsal.out_of_scope != surveys[1].rehearsal.out_of_scope:
        cause = "the frames must agree on which units are out of scope."
        raise InputError(cause, place="rehearsal.out_of_scope", remedy="Name one column for both.")
    marks = [one.frame.name for one in surveys]
    wholes = [read_population(one, source, marks) for one in surveys]
    players = [
        Player(one, whole[whole[one.frame.name] == 1])
        for one, whole in zip(surveys, wholes, strict=True)
    ]
    if unlisted := int((wholes[0][marks] == 0).all(axis="columns").sum()):
        notify(f"The truth counts {counted(unlisted, 'unit')} that neither frame has.")
    with located(source.label), collect_notices():  # these would be about the census
        truth = referee_of(surveys[0], wholes[0]).truth
    key = digests.of_json([REVISION, *map(fingerprint, surveys, wholes)])
    return Referee(PairPlayer(players, wholes[0]), truth), key
