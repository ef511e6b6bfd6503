"""Holding what a survey file says of the overlap to what its two frames show."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pandas as pd

from twophase.config.columns import derived, kinds, origin, supplied
from twophase.config.expressions import made_from
from twophase.config.frames import file_and_frame
from twophase.config.survey_file import SurveyFile, frame_addresses, load
from twophase.errors import QUOTED, InputError, collect_notices, counted, listing, located
from twophase.estimation.frames.overlap import BOTH, COUNTS_ARE, UNKNOWN, Overlap, only, overlap_of
from twophase.estimation.groups import JOINER, Groups
from twophase.files.reading import read_batches
from twophase.runner.engine.run import Run
from twophase.runner.readers.adoption import with_adopted_columns
from twophase.runner.readers.inputs import columns_in_files, source_of
from twophase.stages.derive import with_derived
from twophase.stages.stage import ID, Frame, Summary

_Fault = tuple[str, str, str]  # a column, what is wrong with some of its rows, and the remedy


def overlap_faults(address: Path, period: str | None, *, need_both: bool) -> list[InputError]:
    """From the user's files. Without `need_both`, a frame that cannot be read is passed over."""
    found = []
    for one in frame_addresses(file_and_frame(address)[0]).values():
        # The frame's own stage gives the notices of reading it.
        with nullcontext() if need_both else suppress(InputError), collect_notices():
            file = load(one, period)
            file = with_adopted_columns(file.with_columns(columns_in_files(file)))
            if file.survey.has_frame:
                found.append(_Shown.of(file, _Streamed(file)))
    return list(_faults(found))


def check_stored_frames(runs: Sequence[Run]) -> None:
    """The counts may have been edited since the draws."""
    found = [_Shown.of(run.survey_file, run.frame) for run in runs if run.survey.has_frame]
    for fault in _faults(found):
        raise fault


def check_before_draw(run: Run) -> None:
    """For a run of one of two frames. The other's file may not have come yet."""
    if run.survey.overlap and not run.period.ledger.draws:
        for fault in overlap_faults(run.survey_file.path, run.survey.period, need_both=False):
            raise fault


@dataclass(frozen=True)
class _Streamed:
    """A frame that is not stored yet, read a batch at a time."""

    file: SurveyFile

    def summarise(
        self,
        columns: Sequence[str],
        summary: Callable[[pd.DataFrame], Summary],
        merge: Callable[[Summary, Summary], Summary],
    ) -> Summary:
        survey, source = self.file.survey, source_of(self.file, self.file.survey.frame)
        needed = {one for name in columns for one in made_from(survey.derive, name)}
        read = {name: kind for name, kind in kinds(survey, "frame").items() if name in needed}
        made = [one for one in derived(survey, "frame") if one.name in needed]

        def summarised(batch: pd.DataFrame) -> Summary:
            with located(source.label):
                return summary(with_derived(batch.assign(**{ID: batch[survey.frame.id]}), made, ID))

        return reduce(merge, map(summarised, read_batches(source, {**read, survey.frame.id: "id"})))


@dataclass(frozen=True)
class _Tally:
    size: int
    unknown: int  # the units that may or may not be on both frames
    shared: Counter[str]  # those that are, under BOTH and under each group's name
    faults: Counter[_Fault]
    offenders: Mapping[_Fault, list[str]]

    def plus(self, other: "_Tally") -> "_Tally":
        faults = self.faults + other.faults
        offenders = {
            one: sorted(self.offenders.get(one, []) + other.offenders.get(one, []))[:QUOTED]
            for one in faults
        }
        size, unknown = self.size + other.size, self.unknown + other.unknown
        return _Tally(size, unknown, self.shared + other.shared, faults, offenders)


def _tally(
    columns: Sequence[str], groups: Sequence[str], refuse_unknown: bool, batch: pd.DataFrame
) -> _Tally:
    """`columns` are those of on_both and of the groups, as far as the frame has them."""
    if not columns:
        return _Tally(len(batch), len(batch), Counter(), Counter(), {})
    flags = batch[columns[0]].to_numpy(np.float64, na_value=np.nan)
    on_both, odd = flags == 1, (flags != 0) & (flags != 1)
    shared, lacking = Counter({BOTH: int(on_both.sum())}), np.isnan(flags)
    unknown = "of which it is not known whether the other frame has the unit"
    rows = {
        (columns[0], unknown, UNKNOWN): lacking & refuse_unknown,
        (columns[0], "with a value other than 0 or 1", "Use 1 for yes and 0 for no."): odd
        & ~lacking,
    }
    for column in columns[1:]:
        found = Groups.of(batch[column]).among(on_both)
        shared.update(dict(zip(map(_within, found.labels), found.count().tolist(), strict=True)))
        is_named = found.spread(np.isin(found.labels, groups)) == 1
        fault = "on both frames, and in no group that has a share or count"
        rows[column, fault, f"The groups are {listing(groups)}."] = on_both & ~is_named
    faults = +Counter({one: int(rows[one].sum()) for one in rows})
    ids = {one: batch[ID][rows[one]].sort_values().head(QUOTED) for one in faults}
    offenders = {one: [f"id {unit}" for unit in ids[one]] for one in faults}
    return _Tally(len(batch), int(odd.sum()), shared, faults, offenders)


def _within(group: str) -> str:
    return BOTH + JOINER + group


@dataclass(frozen=True)
class _Shown:
    file: SurveyFile
    rules: Overlap
    tally: _Tally
    has_groups: bool

    @classmethod
    def of(cls, file: SurveyFile, frame: Frame) -> "_Shown":
        survey, given = file.survey, file.survey.overlap
        assert given is not None
        rules = overlap_of(
            file.document.frames,
            given.share,
            given.counts,
            grouped=given.groups is not None,
            in_scope_only=given.in_scope_only,
        )
        columns = []
        for name in (given.on_both, given.groups):
            if name is None or origin(survey, name) != "frame" or name in supplied(survey):
                break
            columns.append(name)
        summary = partial(_tally, columns, rules.groups, given.unknown == "refuse")
        tally = frame.summarise([ID, *dict.fromkeys(columns)], summary, _Tally.plus)
        return cls(file, rules, tally, has_groups=len(columns) > 1)

    @property
    def name(self) -> str:
        return self.file.survey.frame.name

    @property
    def label(self) -> str:
        return source_of(self.file, self.file.survey.frame).label

    def limits(self) -> dict[str, tuple[int, int]]:
        """The fewest and the most units that the frame can have in each domain that it shows."""
        found = self.tally
        groups = map(_within, self.rules.groups) if self.has_groups else ()
        fewest = {name: found.shared[name] for name in (BOTH, *groups)}
        fewest[only(self.name)] = found.size - found.unknown - found.shared[BOTH]
        return {name: (units, units + found.unknown) for name, units in fewest.items()}

    def faults(self) -> Iterator[InputError]:
        for (column, fault, remedy), rows in self.tally.faults.items():
            yield InputError(
                f"{counted(rows, 'row')} {fault}.",
                place=f"{self.label}, column {column}",
                remedy=remedy,
                offenders=self.tally.offenders[column, fault, remedy],
            )
        if cause := next(self._wrong_counts(), None):
            yield self.file.refusal(("overlap", "counts"), cause, COUNTS_ARE)

    def _wrong_counts(self) -> Iterator[str]:
        rules, size = self.rules, self.tally.size
        if rules.only is None:
            return
        alone = rules.only[self.file.document.frames.index(self.name)]
        if not rules.fits(whole := alone + rules.shared, size, size):
            yield (
                f"{only(self.name)} and {BOTH} add up to {whole:,.10g}, but frame {self.name} has "
                f"{counted(size, 'unit')}."
            )
        counts = {only(self.name): alone, BOTH: rules.shared}
        if isinstance(rules.both, dict):
            counts |= {_within(group): count for group, count in rules.both.items()}
        for name, limits in self.limits().items():
            if name in counts and not rules.fits(counts[name], *limits):
                yield f'"{name}" is {counts[name]:,.10g}, but frame {self.name} has {_span(*limits)}.'


def _faults(frames: Sequence[_Shown]) -> Iterator[InputError]:
    for one in frames:
        yield from one.faults()
    if len(frames) < 2:
        return
    first, second = frames
    here, there = first.limits(), second.limits()
    for name in (name for name in here if name in there):
        if here[name][0] > there[name][1] or there[name][0] > here[name][1]:
            yield first.file.refusal(
                ("overlap", "on_both" if name == BOTH else "groups"),
                f'in "{name}", frame {first.name} has {_span(*here[name])} and {second.name} has '
                f"{_span(*there[name])}, though they are the same units.",
                "Mark a unit as on both only if the other frame has it too, and alike in each.",
            )
            return


def _span(fewest: int, most: int) -> str:
    return counted(most, "unit") if fewest == most else f"{fewest:,} to {most:,} units"
