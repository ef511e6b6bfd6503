"""CSV and its kin. Arrow parses each regular block; Python's csv module parses the others."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain, islice, tee, zip_longest
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from twophase.errors import InputError, collect_notices, counted, notify
from twophase.files import limits
from twophase.files.cells import TEXT, Array, Chunk, Kind, Table, cite, holds, numbered, trimmed
from twophase.files.decoding import line_blocks
from twophase.files.header import (
    NUMBER,
    SEARCHED,
    find_header,
    names_found,
    tell_skipped,
    tidy_name,
)
from twophase.files.margins import FOOTNOTE, body
from twophase.files.source import Source

_NO_SEPARATOR = "\x1f"  # for a file of one column, whose commas are decimal marks


def open_delimited(source: Source, wanted: Collection[str]) -> Table:
    place = source.label
    searched = SEARCHED + (source.header_row or 0)
    with collect_notices():  # the encoding is told when the rows are read
        lines = list(islice(_lines(line_blocks(source)), 2 * searched))
    separator = source.separator or _find_separator(lines, source, wanted)
    rows = _leniently(lines, separator, searched, place)
    limits.check_columns(max(map(len, rows), default=0), place)
    header = find_header(rows, source, wanted)
    tell_skipped(rows, header, source, place)
    names = [tidy_name(name) for name in rows[header]]
    first_rows = [row for row in rows[header + 1 :] if "".join(row).strip()]
    if header == 0 and _has_row_names(lines, rows, separator):
        notify(f"{place}: the first cell of each row was taken for a row name, as R writes them.")
        names = ["", *names]
    # Some programs end each row but the header with a separator.
    spare = bool(first_rows) and all(row[len(names) :] == [""] for row in first_rows[:5])

    def parsed() -> Iterator[Chunk]:
        parser = _Parser(separator, len(names), spare, place, bool(source.multiline))
        return parser.chunks(line_blocks(source), skip=header + 1)

    def chunks(kinds: Mapping[int, Kind]) -> Iterator[Chunk]:
        return body(parsed, names, kinds, source)

    return Table(names, chunks, separator, first_rows)


def _has_row_names(lines: list[str], rows: list[list[str]], separator: str) -> bool:
    """R's write.table quotes the names of columns and rows, and puts nothing above the latter."""
    names, below = rows[0], [row for row in rows[1:] if row]
    if not below or any(len(row) != len(names) + 1 for row in below):
        return False

    def quoted(cells: list[str]) -> str:
        return separator.join(f'"{cell}"' for cell in cells)

    labels = [row[0] for row in below]
    # A file that quotes every cell may rather lack its last name.
    numbered_rows = all(map(str.isdigit, labels)) and lines[1].strip() != quoted(below[0])
    return (
        lines[0].strip() == quoted(names)
        and lines[1].startswith(quoted(labels[:1]))
        and any(row[-1] for row in below)
        and len(set(labels)) == len(labels)
        and (separator == " " or numbered_rows)
    )


def _lines(blocks: Iterable[bytes]) -> Iterator[str]:
    for block in blocks:
        yield from io.TextIOWrapper(io.BytesIO(block), "utf-8", newline="")


def _records(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _leniently(lines: list[str], separator: str, count: int, place: str) -> list[list[str]]:
    try:
        return list(islice(_records(lines, separator), count))
    except csv.Error:
        raise _long_cell(place) from None


def _long_cell(place: str) -> InputError:
    error = limits.too_large("a cell", limits.CELL_LENGTH, "characters", place)
    error.remedy = "Look for a quotation mark that is never closed."
    return error


def _find_separator(lines: list[str], source: Source, wanted: Collection[str]) -> str:
    """The mark that gives the names asked for, and then the most rows as wide as the header."""
    if lines and (declared := re.fullmatch(r'"?sep=([\t,;|:^~])"?[\s,;]*', lines[0])):
        return declared[1]
    scores = {}
    for separator in ("\t", ";", ",", "|", " ", _NO_SEPARATOR):  # on a tie, the rarer in text
        try:
            rows = list(islice(_records(lines, separator), SEARCHED + (source.header_row or 0)))
            header = find_header(rows, source, wanted)
        except (csv.Error, InputError):
            continue
        names = rows[header]
        widths = Counter(len(row) for row in rows[header:] if row)
        regular = (widths[len(names)] + widths[len(names) + 1]) / widths.total()
        words = not any(NUMBER.fullmatch(name.strip()) for name in names)
        if len(names) == 1 and separator != _NO_SEPARATOR:
            continue
        if separator == " " and (widths.total() < 2 or len(widths) > 2 or header):
            continue
        # Decimal commas in a lone column, or a mark inside a few cells, give no header of words.
        likely = len(names) > 1 and (
            header == 0 or (words and widths.total() > 1) or len(names) > 2
        )
        share = regular * widths.total() / sum(map(bool, rows))
        rank = (2 if separator != " " else 1.5) if likely and share > 0.2 else int(len(names) == 1)
        scores[separator] = (names_found(names, wanted), rank, words, round(share, 1), len(names))
    return max(scores, key=lambda separator: scores[separator], default=",")


@dataclass
class _Parser:
    separator: str
    width: int
    spare: bool  # rows end with a separator, though the header does not
    place: str
    multiline: bool
    row: int = 0  # the last row parsed

    def chunks(self, blocks: Iterator[bytes], skip: int) -> Iterator[Chunk]:
        short: list[int] = []
        tried = self._tried_quickly(self._after(blocks, skip))
        for block, regular in tried:
            columns = regular or self._carefully(block, (later for later, _ in tried), short)
            count = len(columns[0])
            cells = {f"text{position}": column for position, column in enumerate(columns)}
            yield pa.table({"row": numbered(self.row + 1, count), **cells})
            self.row += count
        if short:
            notify(
                f"{self.place}: there are fewer cells than column names in {cite(short)}. "
                "The last columns were read as empty there."
            )

    def _after(self, blocks: Iterator[bytes], skip: int) -> Iterator[bytes]:
        """The blocks without their first `skip` rows."""
        for block in blocks:
            if self.row < skip:
                lines, again = tee(_lines([block]))
                records = _records(lines, self.separator)
                self.row += len(list(islice(records, skip - self.row)))
                block = block[len("".join(islice(again, records.line_num)).encode()) :]
            if block:
                yield block

    def _tried_quickly(self, blocks: Iterator[bytes]) -> Iterator[tuple[bytes, list[Array] | None]]:
        """Each block with what `_quickly` makes of it, worked out a few blocks ahead."""
        threads = min(pa.cpu_count(), 8)
        with ThreadPoolExecutor(threads) as pool:
            started = ((block, pool.submit(self._quickly, block)) for block in blocks)
            ahead = deque(islice(started, threads))
            while ahead:
                ahead.extend(islice(started, 1))
                block, parsed = ahead.popleft()
                yield block, parsed.result()

    def _quickly(self, block: bytes) -> list[Array] | None:
        """The columns of a block in which each line is one whole row; otherwise None."""
        if self.separator == " " or not block.endswith((b"\n", b"\r")):
            return None
        quoted = b'"' in block
        if (
            quoted
            and b' "' in block
            and re.search(rb'(?:^|[\r\n%b]) +"' % re.escape(self.separator).encode(), block)
        ):
            return None
        names = [str(position) for position in range(self.width + self.spare)]
        try:
            columns: list[Array] = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(block)
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.separator, ignore_empty_lines=False, newlines_in_values=quoted
                ),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(names, TEXT),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            ).columns
        except pa.ArrowInvalid:
            return None
        # A line break in a cell may come from a stray quote, which swallows the rows below it.
        if quoted and any(holds(column, "\r\n") for column in columns):
            return None
        if self.spare and columns.pop().null_count < len(columns[0]):
            return None
        guarded = b"=" in block or b"'" in block
        return [_cleaned(column, guarded) for column in columns]

    def _carefully(self, block: bytes, later: Iterator[bytes], short: list[int]) -> list[Array]:
        waiting = deque(_lines([block]))
        taken: list[str] = []

        def lines() -> Iterator[str]:
            while True:
                if not waiting:  # a quoted cell runs on into the next block
                    waiting.extend(_lines(islice(later, 1)))
                if not waiting:
                    raise self._open_quote(self.row + len(rows) + 1)
                taken.append(waiting.popleft())
                yield taken[-1]

        rows: list[list[str]] = []
        records = _records(lines(), self.separator)
        while waiting:
            taken.clear()
            row = self.row + len(rows) + 1
            try:
                cells = next(records)
            except csv.Error:
                raise _long_cell(f"{self.place}, row {row}") from None
            if len(taken) > 1:
                self._check_quotes(taken, row)
            if len(cells) != self.width and "".join(cells).strip():
                self._check_width(cells, taken[-1], row, short)
            rows.append(cells[: self.width])
        columns = chain(zip_longest(*rows), [[None] * len(rows)] * self.width)
        return [_cleaned(pa.array(column, TEXT)) for column in islice(columns, self.width)]

    def _check_quotes(self, lines: list[str], row: int) -> None:
        try:
            next(_records(lines, self.separator, strict=True))
        except csv.Error:
            raise self._open_quote(row) from None
        whole = sum(line.count(self.separator) == self.width - 1 > 0 for line in lines)
        if not self.multiline and 2 * whole > sum(bool(line.strip()) for line in lines):
            raise InputError(
                f"quotation marks join {len(lines)} lines that look like rows of their own.",
                place=f"{self.place}, row {row}",
                remedy="Remove the marks. If the lines are one cell, set `multiline`.",
            )

    def _check_width(self, cells: list[str], line: str, row: int, short: list[int]) -> None:
        found = f"{counted(len(cells), 'cell')} under {counted(self.width, 'column name')}"
        place = f"{self.place}, row {row}"
        if len(cells) > self.width:
            if self.spare and len(cells) == self.width + 1 and not cells[-1].strip():
                return
            raise InputError(
                f"there are {found}.",
                place=place,
                remedy="Put quotes around any cell that holds the separator, "
                "or set `separator` or `header_row`.",
                offenders=[line.strip()[:200]],
            )
        if len(cells) == 1 and FOOTNOTE.match(cells[0]):
            return
        if not line.endswith(("\n", "\r")):
            raise InputError(
                f"the file seems cut off: it ends after {found}.",
                place=place,
                remedy="Copy or export it again. If the row is whole, end it with a line break.",
                offenders=[line[:200]],
            )
        short.append(row)

    def _open_quote(self, row: int) -> InputError:
        return InputError(
            "a quotation mark is opened and not closed, or the file is cut off.",
            place=f"{self.place}, row {row}",
            remedy='Close the quote (one inside a cell is written ""), or export the file again.',
        )


def _cleaned(column: Array, guarded: bool = True) -> Array:
    """Trim, and undo what guards a cell from spreadsheets: ="0110", and the mark before '=text."""
    column = trimmed(column)
    if guarded and holds(column, "='"):
        guards = r"""(?s)^="([^"]*)"$|^'('*[-=+@].*)"""
        column = trimmed(pc.replace_substring_regex(column, guards, r"\1\2"))
    return column
