"""YAML read as it was typed: every scalar is text, and every key has a line.

YAML's own guesses would turn the code 010 into 10 and the period 2026.10 into 2026.1. The models
know which values are numbers.
"""

import re
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, SequenceNode

from twophase.config.base import Location
from twophase.config.encoding import encoding_of
from twophase.errors import InputError

MOST_BYTES = 1_000_000
MOST_VALUES = 200_000  # once aliases are filled in
MOST_DEPTH = 30


class Plain(str):
    """A scalar that was typed without quotes."""


@dataclass
class Document:
    label: str
    content: Any = None
    lines: dict[Location, int] = field(default_factory=dict)
    frames: tuple[str, ...] = ()  # both names, when it is the survey of one of two frames

    def place(self, location: Location) -> str:
        """The file and line of a key, or of the nearest key above it."""
        while location and location not in self.lines:
            location = location[:-1]
        return f"{self.label}, line {self.lines[location]}" if location else self.label


def parse(raw: bytes, label: str) -> Document:
    if len(raw) > MOST_BYTES:
        raise InputError(
            f"it is larger than {MOST_BYTES:,} bytes.", place=label, remedy="Is it a survey file?"
        )
    text = raw.decode(encoding_of(raw, label, "Save it as UTF-8."))
    # Text copied from a web page has no-break spaces in its indents and after its keys.
    text = re.sub(r"(?m)^[ \xa0-]+|:\xa0+", lambda gap: gap[0].replace("\xa0", " "), text)
    document = Document(label)
    try:
        document.content = _content(YAML(typ="base", pure=True).compose(text), (), document)
    except RecursionError:
        raise InputError("it is nested too deeply.", place=label, remedy="Flatten it.") from None
    except YAMLError as error:
        marked = isinstance(error, MarkedYAMLError) and error.problem_mark
        problem = getattr(error, "problem", None) or "it holds characters that are not text"
        raise InputError(
            f"this is not valid YAML: {problem}.",
            place=f"{label}, line {marked.line + 1}" if marked else label,
            remedy="Indent with spaces, close every bracket, and put quotes round text that holds "
            "a colon or braces, such as a path with {period} inside { }.",
        ) from None
    return document


def _content(node: Any, location: Location, document: Document) -> Any:
    if len(document.lines) > MOST_VALUES or len(location) > MOST_DEPTH:
        raise InputError(
            "with its aliases filled in, it is too large or too deeply nested.",
            place=document.label,
            remedy=f"The limits are {MOST_VALUES:,} values and {MOST_DEPTH} levels.",
        )
    if isinstance(node, SequenceNode):
        for index, item in enumerate(node.value):
            document.lines[*location, index] = item.start_mark.line + 1
        return [_content(item, (*location, at), document) for at, item in enumerate(node.value)]
    if isinstance(node, MappingNode):
        return _mapping(node, location, document)
    if node is None or (node.style is None and node.value in ("", "~", "null")):
        return None
    return node.value if node.style else Plain(node.value)


def _mapping(node: Any, location: Location, document: Document) -> dict[str, Any]:
    own: dict[str, Any] = {}
    for key, value in node.value:
        place = f"{document.label}, line {key.start_mark.line + 1}"
        if not isinstance(key.value, str):
            raise InputError("a key must be a word.", place=place, remedy="Check the brackets.")
        if key.value in own:
            raise InputError(f'"{key.value}" is given twice.', place=place, remedy="Keep one.")
        document.lines[*location, key.value] = key.start_mark.line + 1
        own[key.value] = _content(value, (*location, key.value), document)
    merged = own.pop("<<", {})
    for other in merged if isinstance(merged, list) else [merged]:
        own = other | own if isinstance(other, dict) else own
    return own
