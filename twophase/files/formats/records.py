"""Arrow's CSV parser, made to keep the rows that have too few or too many cells."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from twophase.files.cells.chunks import TEXT, Chunk

_QUOTED = rb'"[^"]*(?:""[^"]*)*"?'


@dataclass(frozen=True)
class Records:
    """Whole lines of text, parsed."""

    separator: str
    regular: Chunk  # the rows of the width expected
    odd: list[Any]  # the others, as Arrow's `InvalidRow`, which counts from 1
    unclosed: bytes  # a last row whose quotation mark is still open

    @classmethod
    def of(cls, lines: bytes, separator: str, width: int) -> "Records":
        # One more row, always too wide, closes an open quote and so shows where that row began.
        end = b'x"' + separator.encode() * width
        gap = b"" if lines.endswith((b"\n", b"\r")) else b"\n"
        text = b"".join((_unpadded(lines, separator.encode()), gap, end))
        regular, odd = _parsed(text, separator, width, quoted=b'"' in lines)
        return cls(separator, regular, odd[:-1], odd[-1].text.encode().removesuffix(end))

    def padded(self, width: int) -> Chunk:
        """All the rows in order, with cells added or cut to give them one width."""
        if not self.odd:
            return self.regular
        widest = max(width, *(row.actual_columns for row in self.odd))
        lines = (row.text + self.separator * (widest - row.actual_columns) for row in self.odd)
        others, _ = _parsed("\n".join([*lines, ""]).encode(), self.separator, widest)
        rows = pa.concat_tables(
            [self.regular, others.select(range(width))], promote_options="default"
        )
        at = [row.number - 1 for row in self.odd]
        return rows.take(np.argsort(np.append(np.delete(np.arange(len(rows)), at), at)))


def _parsed(
    text: bytes, separator: str, width: int, quoted: bool = True
) -> tuple[Chunk, list[Any]]:
    names, odd = [f"text{position}" for position in range(width)], []

    def set_aside(row: Any) -> str:
        odd.append(row)
        return "skip"

    table = pyarrow.csv.read_csv(
        pa.py_buffer(text),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
        pyarrow.csv.ParseOptions(
            delimiter=separator,
            ignore_empty_lines=False,
            newlines_in_values=quoted,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(names, TEXT),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    return table, odd


def _unpadded(lines: bytes, separator: bytes) -> bytes:
    """Arrow sees a quote only at the very start of a cell, and a cell between any two spaces."""
    start = rb"(?<![^\r\n%b])" % re.escape(separator)
    if separator == b" ":
        return re.sub(rb"%b(%b)|(?<![^\r\n]) +| +(?![^ \r\n])" % (start, _QUOTED), rb"\1", lines)
    if b'"' in lines and (
        separator + b' "' in lines or b'  "' in lines or b'\n "' in b"\n" + lines
    ):
        return re.sub(rb"%b *(%b)" % (start, _QUOTED), rb"\1", lines)
    return lines
