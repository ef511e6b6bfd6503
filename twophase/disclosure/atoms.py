"""Atoms: one variable's sum over units that no table tells apart. Every cell is a sum of atoms.

So margins, crossings and hierarchies need no declaring, and neither do revisions: a unit that two
vintages share is in one atom, which both vintages' cells hold.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from twophase.arrays import Flags, Floats, Integers, Sparse
from twophase.disclosure.rules import summed
from twophase.disclosure.tables import Table, Variable, Version
from twophase.estimation.groups import Groups, numbered, ratio_or

Identity = dict[Variable, float]  # with these coefficients, the variables sum to zero for each unit
CLOSE = 0.01  # parts may miss their total by this share, as rounded returns do


@dataclass(frozen=True)
class Atoms:
    values: Floats
    signed: Flags  # of a variable that can be negative
    is_count: Flags
    is_whole: Flags  # of a variable of whole numbers
    exact: Flags  # False for what differs between vintages by more than one unit's own value
    parts: Sparse  # by contributor
    contributors: list[str]
    sole: Integers  # its only contributor; -1 if it has several
    cells: list[Groups]  # for each table, each atom's cell
    identities: Sparse  # each row sums to zero
    wholes: list[tuple[int, Groups]]  # a table of a total, and its cell for each atom of the parts


def families(tables: list[Table]) -> list[tuple[list[int], list[Identity]]]:
    """The tables that can tell about each other: one period's, of a variable or of related ones."""
    variables: dict[Version, dict[Variable, None]] = defaultdict(dict)
    for table in tables:
        variables[table.variable.version][table.variable] = None
    identities = [one for own in variables.values() for one in _identities(list(own))]
    numbers: dict[tuple[str, str], int] = defaultdict(lambda: len(numbers))

    def number(variable: Variable) -> int:
        return numbers[variable.version.period, variable.name]

    of_table = np.array([number(table.variable) for table in tables], np.int64)
    links = sparse.lil_array((len(numbers), len(numbers)))
    for identity in identities:
        for one, other in combinations(identity, 2):
            links[number(one), number(other)] = 1
    count, family = connected_components(links, directed=False)
    return [
        (
            np.flatnonzero(family[of_table] == at).tolist(),
            [one for one in identities if family[number(next(iter(one)))] == at],
        )
        for at in range(count)
    ]


def _identities(variables: list[Variable]) -> list[Identity]:
    """Each variable that is, unit by unit, a sum or a multiple of smaller ones."""
    variables = sorted(
        (one for one in variables if one.terms.any()), key=lambda one: np.abs(one.terms).sum()
    )
    found: list[Identity] = []
    basis: list[Variable] = []
    for variable in variables:
        terms = np.column_stack([one.terms for one in (*basis, variable)])
        # Each unit counts alike, so that no giant makes or breaks an identity.
        terms = terms[terms.any(axis=1)]
        terms = terms / np.abs(terms).sum(axis=1, keepdims=True)
        fitted = np.append(np.linalg.lstsq(terms[:, :-1], terms[:, -1])[0], -1)
        fitted[np.abs(fitted) * np.abs(terms).max(axis=0) < 1e-9] = 0
        tried = [(fitted.round().clip(-1, 1), CLOSE)] + [(fitted, 1e-9)] * (
            len(terms) > 2 * len(fitted)
        )
        for coefficients, tolerance in tried:
            sizes = np.abs(terms) @ np.abs(coefficients)
            if np.mean((np.abs(terms @ coefficients) <= tolerance * sizes)[sizes > 0]) > 0.9:
                pairs = zip((*basis, variable), coefficients.tolist(), strict=True)
                found.append({one: times for one, times in pairs if times})
                break
        else:
            basis.append(variable)
    return found


def atoms_of(tables: list[Table], identities: list[Identity], protection: float) -> Atoms:
    """Of one family. Where versions share an atom, it has the value of the first."""
    variables = list(dict.fromkeys(table.variable for table in tables))
    versions = list(dict.fromkeys(one.version for one in variables))
    ids = versions[0].ids.append([one.ids for one in versions[1:]]).unique()
    rows = {one: one.ids.get_indexer(ids) for one in versions}

    def aligned(version: Version, values: np.ndarray, absent: float) -> np.ndarray:
        return np.append(values, absent)[rows[version]]

    codes, names = pd.factorize(versions[0].owners.append([one.owners for one in versions[1:]]))
    owners = np.zeros(len(ids), np.int64)
    ends = np.cumsum([len(one.ids) for one in versions])
    for version, own in reversed(list(zip(versions, np.split(codes, ends[:-1]), strict=True))):
        owners = np.where(rows[version] >= 0, own[rows[version]], owners)
    contributors = Groups(owners, names.tolist())

    cells = [Groups(aligned(t.variable.version, t.cells.codes, -1), t.cells.labels) for t in tables]
    terms = {one: aligned(one.version, one.terms, 0) for one in variables}
    own_cells = {
        one: [own for own, table in zip(cells, tables, strict=True) if table.variable is one]
        for one in variables
    }
    sources, exact = _sources(variables, terms, own_cells, protection)

    block: Integers = np.zeros(len(ids), np.int64)
    for codes in (*(one.codes for one in cells), *sources.values(), *exact.values()):
        block = numbered(block, codes + np.int64(1))[0]
    # An atom is a block of units, in the first version of a variable to have their values.
    keys = np.concatenate(
        [np.where(one < 0, -1, one * len(ids) + block) for one in sources.values()]
    )
    distinct, first, inverse = np.unique(
        np.append(-1, keys), return_index=True, return_inverse=True
    )
    count, first = len(distinct) - 1, first[1:] - 1
    atom_of = dict(zip(variables, (inverse[1:] - 1).reshape(len(variables), -1), strict=True))
    units = np.arange(count).astype(str).tolist()
    origin, leader = np.divmod(first, len(ids))

    values, parts, present = np.zeros(count), [], []
    for at, one in enumerate(variables):
        atoms = Groups(np.where(sources[one] == at, atom_of[one], -1), units)
        values += atoms.sum(terms[one])
        parts.append(summed(atoms, contributors, aligned(one.version, one.parts, 0)))
        present.append(summed(atoms, contributors, np.ones(len(ids))))

    def cells_of(own: Groups, of: list[Variable]) -> Groups:
        held = np.full(count + 1, -1)
        for one in of:
            held[atom_of[one]] = own.codes
        return Groups(held[:-1], own.labels)

    negative = {one.name for one in variables if (one.values < 0).any()}
    all_parts = sparse.csr_array(sum(parts))
    return Atoms(
        values,
        np.array([one.name in negative for one in variables])[origin],
        np.array([one.is_count for one in variables])[origin],
        np.array([one.is_whole for one in variables])[origin],
        np.array(list(exact.values()))[origin, leader],
        all_parts,
        list(contributors.labels),
        _sole(all_parts, sparse.csr_array(sum(present))),
        [cells_of(own, [table.variable]) for own, table in zip(cells, tables, strict=True)],
        sparse.vstack(
            [sparse.csr_array((0, count))]
            + [_by_block(one, block, terms, atom_of, count) for one in identities],
            format="csr",
        ),
        [
            (at, cells_of(cells[at], summands))
            for *summands, total in map(list, identities)
            for at, table in enumerate(tables)
            if table.variable is total and len(summands) > 1 and _is_sum(identities, total)
        ],
    )


def _is_sum(identities: list[Identity], total: Variable) -> bool:
    return any(list(one)[-1] is total and {*list(one.values())[:-1]} == {1} for one in identities)


def _sources(
    variables: list[Variable],
    terms: dict[Variable, Floats],
    cells: dict[Variable, list[Groups]],
    protection: float,
) -> tuple[dict[Variable, Integers], dict[Variable, Flags]]:
    """For each unit, the first version of its variable that has the same term; -1 if it is in no cell.

    A reader is taken to see through a revision that is within the protection, or that moved a
    whole cell by one factor. Only then would a unit that came or went show exactly.
    """
    held = {one: np.any([own.codes >= 0 for own in cells[one]], axis=0) for one in variables}
    sources = {one: np.where(held[one], at, -1) for at, one in enumerate(variables)}
    exact = {one: held[one].copy() for one in variables}
    for first, second in combinations(variables, 2):
        if first.name != second.name:
            continue
        both, factors = held[first] & held[second], ratio_or(terms[second], terms[first], np.nan)
        steady = np.zeros(len(both), bool)
        if first.version.weighting == second.version.weighting:
            for own in (*cells[first], *cells[second]):
                steady |= (
                    own.spread(_move_alike(own.among(both & (terms[first] != 0)), factors)) > 0
                )
        is_near = np.abs(terms[second] - terms[first]) <= protection * np.abs(terms[first])
        same = both & (is_near | steady & np.isfinite(factors))
        sources[second] = np.where(
            same, np.minimum(sources[first], sources[second]), sources[second]
        )
        for one in (first, second):
            exact[one] &= same | steady & ~both
    return sources, exact


def _move_alike(cells: Groups, factors: Floats) -> Flags:
    counts, factors = cells.count(), np.nan_to_num(factors)
    mean = ratio_or(cells.sum(factors), counts)
    return np.asarray(
        (counts > 1) & (cells.sum(np.abs(factors - cells.spread(mean))) < 1e-9 * counts)
    )


def _sole(parts: Sparse, present: Sparse) -> Integers:
    """Zeros give no cover, so they count only where there is nothing else."""
    sole = np.full(parts.shape[0], -1)
    for matrix in (present, parts):
        counts = np.diff(matrix.indptr)
        sole[counts > 1] = -1
        sole[counts == 1] = matrix.indices[matrix.indptr[:-1][counts == 1]]
    return sole


def _by_block(
    identity: Identity,
    block: Integers,
    terms: dict[Variable, Floats],
    atom_of: dict[Variable, Integers],
    count: int,
) -> Sparse:
    """The identity for each block of units in which it holds."""
    gaps = np.bincount(block, sum(times * terms[one] for one, times in identity.items()))
    sizes = np.bincount(block, sum(np.abs(times * terms[one]) for one, times in identity.items()))
    leaders = np.unique(block, return_index=True)[1][np.abs(gaps) <= CLOSE * sizes]
    columns = np.array([atom_of[one][leaders] for one in identity]).T
    columns = columns[(columns >= 0).all(axis=1)]
    starts = np.arange(len(columns) + 1) * len(identity)
    coefficients = np.tile(list(identity.values()), len(columns))
    return sparse.csr_array((coefficients, columns.ravel(), starts), (len(columns), count))
