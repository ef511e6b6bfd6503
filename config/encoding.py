"""Telling how the bytes of a table or a survey file are to be read as text."""

from math import inf

from charset_normalizer import from_bytes

from twophase.errors import InputError

# The likeliest first. Offered more code pages, the library takes "Genève" for Czech.
ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_32"]


def encoding_of(content: bytes, place: str, remedy: str) -> str:
    # Its limit on odd characters is for prose, and would reject a column of "5 €". And a survey
    # file's own key `encoding` is about another file, so no declaration is looked for.
    matches = from_bytes(content, cp_isolation=ENCODINGS, threshold=inf, preemptive_behaviour=False)
    found = {name for match in matches for name in match.could_be_from_charset}
    if not found:
        cause = "this is not text in Unicode or in the code page of Western Europe."
        raise InputError(cause, place=place, remedy=remedy)
    return min(found, key=ENCODINGS.index).replace("utf_8", "utf_8_sig")
