"""A text file as blocks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from twophase.config.encoding import encoding_of
from twophase.errors import InputError, notify
from twophase.files import limits
from twophase.files.formats import unpacking
from twophase.files.source import Source

NOT_UTF8 = "{} is not UTF-8 and was read as {}. If accents look wrong, set `encoding`."
_REMEDY = 'Save it as "CSV UTF-8", or set `encoding`, such as "cp1250" or "utf-16-le".'
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)  # they outrank the setting
_GARBLED = re.compile("Ã[¡-¼]")  # UTF-8 read as cp1252, which would make two codes of one
_CONTROLS = re.compile(r"(?:[\0-\x08][^\0-\x08]){4}")  # as in UTF-16 with no byte-order mark


def line_blocks(source: Source) -> Iterator[bytes]:
    """Each block ends with a line end, unless the file itself does not."""
    rest = b""
    for block in _as_utf8(source):
        # A CR at the very end may be half of a CRLF.
        end = 1 + (block.rfind(b"\n") if b"\n" in block else block.rfind(b"\r", 0, -1))
        if end:
            yield b"".join((rest, memoryview(block)[:end]))
        rest = block[end:] if end else rest + block
        if len(rest) > limits.LINE_LENGTH:
            raise limits.too_large("a line", limits.LINE_LENGTH, "bytes", source.label)
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield rest


def _as_utf8(source: Source) -> Iterator[bytes]:
    blocks = unpacking.blocks(source.path)
    for block in blocks:
        if source.encoding or not block.isascii() or b"\0" in block:
            break
        yield block  # it says nothing of the encoding
    else:
        return
    declared = None if block.startswith(_MARKS) else source.encoding
    encoding = declared or encoding_of(block, source.label, _REMEDY)
    if is_guess := encoding == "cp1252" != declared:
        notify(NOT_UTF8.format(source.label, encoding))
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for part in chain([block], blocks, [b""]):
            text = decoder.decode(part, final=not part)
            if (is_guess and _GARBLED.search(text)) or _CONTROLS.search(text, 0, 1000):
                raise UnicodeError
            yield text.encode()
    except UnicodeError:
        cause = "the text is damaged, mixes two encodings, or is in another one."
        raise InputError(cause, place=source.label, remedy=_REMEDY) from None
