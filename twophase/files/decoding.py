"""Turning a text file of any encoding into blocks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from twophase.errors import InputError, notify
from twophase.files import limits, unpacking
from twophase.files.source import Source

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LATIN = ("cp1252", "cp1250", "mac_roman", "cp850")  # the likeliest first
_OTHER_SCRIPTS = [
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
]
NOT_UTF8 = "{} is not UTF-8 and was read as {}. If accents look wrong, set `encoding`."
_REMEDY = 'Save it as "CSV UTF-8", or set `encoding`, such as "cp1252" or "cp1251".'


def line_blocks(source: Source) -> Iterator[bytes]:
    """The file as UTF-8. Each block ends with a line end, unless the file itself does not."""
    encoding = None
    for block in _whole_lines(_declared_to_utf8(source), source.label):
        if not block.isascii():
            if encoding is None:
                encoding = _guess(block, source.label)
                if encoding != "utf-8":
                    notify(NOT_UTF8.format(source.label, encoding))
            try:
                text = block.decode(encoding)
            except UnicodeError:
                raise _mixed(source.label) from None
            block = block if encoding == "utf-8" else text.encode()
        yield block


def _declared_to_utf8(source: Source) -> Iterator[bytes]:
    """Recode a file whose encoding is known from its start or from the setting."""
    blocks = unpacking.blocks(source.path)
    first = next(blocks, b"")
    marked = (name for mark, name in _MARKS if first.startswith(mark))
    encoding = next(marked, None) or source.encoding or _unmarked_utf16(first[:200])
    if encoding is None:
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", first[:2000])) > 20:
            remedy = "Export the table as CSV, Excel or Parquet."
            raise InputError("this is not a table.", place=source.label, remedy=remedy)
        yield from chain([first], blocks)
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in chain([first], blocks, [b""]):
            yield decoder.decode(block, final=not block).encode()
    except UnicodeError:
        cause = f"the text is not valid {encoding.removesuffix('-sig')}."
        raise InputError(cause, place=source.label, remedy=_REMEDY) from None


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _whole_lines(blocks: Iterator[bytes], place: str) -> Iterator[bytes]:
    rest = b""
    for block in blocks:
        # A CR at the very end may be half of a CRLF.
        end = 1 + (block.rfind(b"\n") if b"\n" in block else block.rfind(b"\r", 0, -1))
        if end:
            yield b"".join((rest, memoryview(block)[:end]))
        rest = block[end:] if end else rest + block
        if len(rest) > limits.LINE_LENGTH:
            raise limits.too_large("a line", limits.LINE_LENGTH, "bytes", place)
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield rest


def _guess(block: bytes, place: str) -> str:
    try:
        block.decode()
    except UnicodeError:
        pass
    else:
        return "utf-8"
    words = re.findall(rb"[A-Za-z\x80-\xff]+", block)
    sample = b" ".join([word for word in dict.fromkeys(words) if not word.isascii()][:2000])
    foreign = sum(byte > 127 for byte in sample)
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{4,}", sample)))
    if any(word.decode(errors="ignore").encode() == word for word in sample.split()) and (
        in_runs < foreign / 2
    ):
        raise _mixed(place)
    if in_runs < foreign / 2:  # accents here and there in Latin words
        return min(_LATIN, key=lambda name: _oddities(sample.decode(name, errors="replace")))
    # The detector takes short Western files for others, so it only chooses among other scripts.
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_OTHER_SCRIPTS).best()
    if best is None or foreign < 200:
        cause = "the text is not UTF-8, and its encoding cannot be told."
        raise InputError(cause, place=place, remedy=_REMEDY)
    return best.encoding


def _oddities(text: str) -> int:
    """How many characters stand where no language would put them."""
    count = 10 * text.count("\ufffd")
    for before, char, after in zip(" " + text, text, text[1:] + " ", strict=False):
        if char.isascii() or char in "’´–—\xa0":
            continue
        if char.isalpha():
            count += char.isupper() and before.isalpha() and (before.islower() or after.islower())
        else:
            count += (before.isalpha() and after.isalpha()) or (
                char not in "€£¥°²³§®©™«»“”„‘…¡¿" and (before.isalpha() or after.isalpha())
            )
    return count


def _mixed(place: str) -> InputError:
    return InputError("the text is damaged, or mixes two encodings.", place=place, remedy=_REMEDY)
