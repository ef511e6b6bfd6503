"""Seeded properties. Files are written by Python's csv module, not by our writer."""

import contextlib
import csv
import gzip
import io
import random

import numpy as np
import pandas as pd
import pytest

from twophase.errors import InputError
from twophase.files.formats import unpacking
from twophase.files.reading import read_batches, read_table
from twophase.files.source import Source
from twophase.files.writing import write_table

KINDS = {"id": "id", "name": "text", "y": "number", "n": "infer"}


def random_table(draw):
    rows = draw.randint(1, 60)
    names = ["".join(draw.choices('ab ,;|\t"\n.1', k=draw.randint(0, 5))) for _ in range(rows)]
    values = [round(draw.uniform(-1, 1) * 10 ** draw.randint(0, 7), 3) for _ in range(rows - 1)]
    return pd.DataFrame(
        {
            "id": [f"{draw.randrange(10**4):05}" for _ in range(rows)],
            "name": [f"Caf{draw.choice('eé')}{name}z" for name in names],
            "y": [*(np.nan if draw.random() < 0.1 else value for value in values), 0.5],
            "n": [float(draw.randrange(10**5)) for _ in range(rows)],
        }
    )


def in_random_dialect(table, draw):
    decimal, group = draw.choice(
        [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")]
    )
    marks = str.maketrans({".": decimal, ",": group})
    absent = draw.choice(["", "NA", ".", "n/a"])
    rows = [
        [
            unit,
            name,
            absent if np.isnan(y) else f"{y:,.3f}".translate(marks),
            f"{n:,.0f}".translate(marks),
        ]
        for unit, name, y, n in table.itertuples(index=False)
    ]
    rows.insert(draw.randint(0, len(rows)), draw.choice([[], [""] * 4]))
    rows.insert(0, [draw.choice([str.upper, str.title, " {} ".format])(name) for name in table])
    rows += draw.choice([[], [["Total", "", "1", "2"]]])
    order = draw.sample(range(4), 4)
    rows = draw.choice([[], [["Survey of firms, 2030"], []]]) + [
        [row[at] for at in order] if row else row for row in rows
    ]
    text = io.StringIO()
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = draw.choice(["\n", "\r\n"])
    csv.writer(
        text, delimiter=draw.choice(",;\t|"), quoting=quoting, lineterminator=ending
    ).writerows(rows)
    content = text.getvalue().removesuffix(draw.choice(["", ending]))
    return draw.choice([bytes, gzip.compress])(
        content.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    )


@pytest.mark.parametrize("seed", range(150))
def test_a_table_in_a_random_dialect_reads_back_equal_in_any_batches(seed, saved, monkeypatch):
    draw = random.Random(seed)
    monkeypatch.setattr(unpacking, "BLOCK", draw.choice([100, 500, 1 << 20]))
    table = random_table(draw)
    batches = read_batches(
        saved(in_random_dialect(table, draw), multiline=True), KINDS, rows=draw.choice([13, 1000])
    )
    pd.testing.assert_frame_equal(pd.concat(batches, ignore_index=True), table, check_exact=True)


@pytest.mark.parametrize("seed", range(30))
def test_any_text_and_number_survive_our_own_csv(seed, tmp_path):
    draw = random.Random(seed)
    table = random_table(draw)
    table["name"] = [
        "".join(draw.choices("=+-@'\"1,é\r", k=draw.randint(0, 4))).strip() + draw.choice("1\"'")
        for _ in table.index
    ]
    table["y"] = np.random.default_rng(seed).lognormal(0, 30, len(table))
    write_table(table, tmp_path / "t.csv")
    read = read_table(Source(str(tmp_path / "t.csv")), KINDS).reset_index(drop=True)
    pd.testing.assert_frame_equal(read, table, check_exact=True)


def damaged(content, draw):
    content = bytearray(content)
    for _ in range(draw.randint(1, 4)):
        at = draw.randrange(len(content))
        content[at : at + draw.choice([0, 1, 1, 1, 9])] = draw.choice(
            [draw.randbytes(1), b'"', b"\n", b"\0", b"\xff"]
        )
    return bytes(content[: draw.choice([None, None, draw.randrange(len(content))])])


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "dta", "sav"])
def test_damaged_bytes_give_a_table_or_a_refusal(suffix, tmp_path, saved):
    draw, tables = random.Random(1), 0
    write_table(random_table(draw), tmp_path / f"whole.{suffix}")
    for _ in range(100):
        whole = (tmp_path / f"whole.{suffix}").read_bytes()
        if suffix == "csv":
            whole = in_random_dialect(random_table(draw), draw)
        with contextlib.suppress(InputError):
            assert list(read_table(saved(damaged(whole, draw), f"t.{suffix}"), KINDS)) == list(
                KINDS
            )
            tables += 1
    assert tables < 100
