"""Names and codes, apart from how they were typed."""

import re
import unicodedata


def tidy_name(name: str) -> str:
    name = unicodedata.normalize("NFC", name).strip("\ufeff\u200b\0").strip()
    return re.sub(r"^'(?='*[-=+@])", "", name)  # as `write_table` guards against formulas


def folded(name: str) -> str:
    """A name or code without what typing varies: letter case, spaces, width and a last stop."""
    words = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    return words[:-1] if words.endswith(".") and words[-2:-1].isalpha() else words
