"""Undoing compression, and telling a file's format from its first bytes."""

import errno
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import pyarrow as pa
from fsspec.compression import compr

from twophase.errors import InputError, listing
from twophase.files import limits, storage

BLOCK = 1 << 23

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh\d1AY&SY",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK\x03\x04",
}
# Before Python 3.14, fsspec has zstd only with a further package.
_UNPACKERS = {"zstd": lambda file, mode: pa.CompressedInputStream(file, "zstd"), **compr}
_SIGNATURES = {
    "parquet": rb"PAR1[\x00-\x1f]",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "sav": rb"\$FL[23]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "por": rb"(?s).{0,300}SPSS PORT FILE",
}
_NOT_TABLES = {
    "a SQLite database": (rb"SQLite format 3\x00", "Give `query` too."),
    "a PDF document": (rb"%PDF-", "Export the table as CSV."),
    "a web page or XML": (
        rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
        "Open it in a spreadsheet and save it as .xlsx or CSV.",
    ),
    "JSON": (rb'\s*\[?\s*\{\s*"', "Export the table as CSV."),
}
# Faults that say nothing of the file, and may pass.
_OF_THE_DISK = {errno.EIO, errno.ESTALE, errno.EMFILE, errno.ENFILE, errno.ENOSPC}


def format_of(path: str) -> str:
    """The format by content: many a ".xls" is really text, and a URL may have no suffix."""
    place = storage.redacted(path)
    with _unpacked(path) as (stream, _), reading(place, "compressed file"):
        start = stream.read(512)
    if form := _named(_SIGNATURES, start):
        return form
    for name, (signature, remedy) in _NOT_TABLES.items():
        if re.match(signature, start):
            raise InputError(f"this is {name}, not a table.", place=place, remedy=remedy)
    suffix = Path(place).suffix.lower()
    if start and suffix in (".parquet", ".xlsx", ".sav", ".dta", ".sas7bdat"):
        cause = f"the content is not that of a {suffix} file."
        raise InputError(cause, place=place, remedy="Save it again, or correct its suffix.")
    return "text"


def blocks(path: str) -> Iterator[bytes]:
    """A file's content, unpacked, a block at a time."""
    place, size = storage.redacted(path), 0
    with _unpacked(path) as (stream, stored):
        while True:
            with reading(place, "compressed file"):
                block = stream.read(BLOCK)
                for _ in range(1000):  # on to a byte of ASCII, so that no character is cut in two
                    if block[-1:] > b"\x7f":
                        block += stream.read(4)
            if not block:
                return
            size += len(block)
            limits.check_expansion(size, stored, place)
            yield block


@contextmanager
def reading(place: str, kind: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into a refusal."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:  # a damaged file can claim any size
        cause = f"this {kind} is damaged, or too large for this machine's memory."
        raise InputError(cause, place=place, remedy="Save it again, as CSV or Parquet.") from None
    except (ConnectionError, TimeoutError):
        raise storage.Unreachable(
            "the connection broke.", place=place, remedy="Try again."
        ) from None
    except BaseException as error:
        # A panic in the reader of workbooks is no Exception. Nor is Prefect's signal to stop.
        is_signal = not isinstance(error, Exception) and type(error).__name__ != "PanicException"
        if is_signal or (isinstance(error, OSError) and error.errno in _OF_THE_DISK):
            raise
        raise InputError(
            f"this {kind} is damaged, cut short or locked with a password.",
            place=place,
            remedy="Copy or save it again.",
            offenders=[storage.without_secrets(str(error), place)],
        ) from None


def _named(signatures: dict[str, bytes], start: bytes) -> str | None:
    return next((name for name, mark in signatures.items() if re.match(mark, start)), None)


@contextmanager
def _unpacked(path: str) -> Iterator[tuple[IO[bytes], int]]:
    place = storage.redacted(path)
    with storage.opened(path) as stored:
        with reading(place, "workbook or compressed file"):
            compression, size = _named(_COMPRESSIONS, stored.read(10)), stored.seek(0, 2)
            member = _only_member(zipfile.ZipFile(stored), place) if compression == "zip" else {}
            stored.seek(0)
            stream = (
                stored if member is None else _UNPACKERS[compression](stored, mode="rb", **member)
            )
        with stream:
            yield stream, size


def _only_member(archive: zipfile.ZipFile, place: str) -> dict[str, str] | None:
    """The one file in an archive; None for a workbook, which is an archive too."""
    names = archive.namelist()
    if {"[Content_Types].xml", "mimetype"} & set(names):
        return None
    names = [name for name in names if not name.endswith("/") and not storage.CLUTTER.search(name)]
    if len(names) != 1:
        cause = f"the archive must hold one file, but holds {listing(names) or 'none'}."
        raise InputError(cause, place=place, remedy="Unpack it and name the file.")
    return {"filename": names[0]}
