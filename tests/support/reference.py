"""The manual's reference pages. `python tests/support/reference.py` writes them from the code."""

import inspect
import typing
from pathlib import Path

import twophase as tp
from support.surface import RETURNED, choices_of, commands, members_of, parameters_of
from twophase.cli.reading import _FLAGS as READING_FLAGS
from twophase.flows.survey import run_survey

DOCS = Path(__file__).parents[2] / "docs"
NOTE = "<!-- Written by tests/support/reference.py. Edit the code, and run that. -->"
PYTHON = """\
# Python reference

These names are public, and keep working in every later release. Anything else, such as a module
inside `twophase`, may change. An argument that can take several columns, such as `by`,
takes one name or a list.
"""
COMMANDS = """\
# Command reference

Results go to standard output; progress and notices go to standard error. `twophase --version` prints
the version.

| exit status | means |
|---|---|
| 0 | done, or waiting for returns |
| 1 | a fault in twophase |
| 2 | bad input or a refusal, with its cause, place and remedy; nothing stored is lost |
"""


def pages():
    return {"python.md": "\n".join(_python()), "commands.md": "\n".join(_commands())}


def _python():
    yield from (PYTHON, NOTE, "")
    public = {name: getattr(tp, name) for name in tp.__all__}
    classes = [one for one in public.values() if inspect.isclass(one)]
    for cls in sorted(classes, key=lambda one: one is not tp.Sample):
        yield from _entry("##", cls.__name__, cls, is_called=not issubclass(cls, Exception))
        yield from _members(cls)
    for name, one in {**public, "flows.run_survey": run_survey.fn}.items():
        if not inspect.isclass(one):
            yield from _entry("##", name, one)
    for cls in RETURNED:
        yield from _entry("##", f"Result: {cls.__name__}", cls, is_called=False)
        yield from _members(cls)


def _members(cls):
    fields = []
    for name, method in members_of(cls).items():
        member = method or inspect.getattr_static(cls, name, None)
        if method or isinstance(member, property):
            yield from _entry("###", name, member, is_called=bool(method))
        else:
            fields.append(f"`{name}`")
    if fields:
        yield f"Fields: {', '.join(fields)}.\n"


def _entry(level, name, thing, is_called=True):
    assert thing.__doc__, f"{name} is public, so it needs a docstring"
    yield f"{level} {name}\n"
    if is_called:
        yield f"`{name}({', '.join(_signature(thing))})`\n"
    summary, _, details = inspect.getdoc(thing).partition("\n\n")
    yield summary + "\n"
    if details:
        yield f"```text\n{details}\n```\n"


def _signature(function):
    starred = False
    for one in parameters_of(function):
        if one.kind is one.KEYWORD_ONLY and not starred:
            starred = True
            yield "*"
        yield one.name if one.default is one.empty else f"{one.name}={one.default!r}"


def _commands():
    yield from (COMMANDS, NOTE, "")
    for name, command in commands().items():
        own = [one for one in command.params if one.name not in READING_FLAGS]
        yield f"## {name}\n\n{inspect.cleandoc(command.help)}\n"
        yield from _flags(command, own)
        if len(own) < len(command.params):
            yield "It takes the [reading flags](#reading-flags) too.\n"
    command = commands()["estimate"]
    yield "## Reading flags\n\nSee [Files](files.md#settings).\n"
    yield from _flags(command, [one for one in command.params if one.name in READING_FLAGS])


def _flags(command, parameters):
    if parameters:
        yield "| argument or flag | meaning | default |\n|---|---|---|"
        yield from (_flag(command, one) for one in parameters)
        yield ""


def _flag(command, one):
    hint = inspect.signature(command.callback).parameters[one.name].annotation
    declared = typing.get_args(hint)[1]
    written = ", ".join((*one.opts, *one.secondary_opts))
    is_flag = written.startswith("-")
    written = (
        f"{written} {declared.metavar or ''}" if is_flag else declared.metavar or written.upper()
    )
    meaning, _, default = (declared.help or "").partition("  [default: ")
    if choices := choices_of(command, one):
        meaning += f" One of {', '.join(f'`{choice}`' for choice in choices)}."
    if one.default is not None and not isinstance(one.default, bool):
        default = f"`{getattr(one.default, 'value', one.default)}`"
    cells = [f"`{written.strip()}`", meaning, "required" if one.required else default.rstrip("]")]
    return "| " + " | ".join(cell.replace("|", " or ") for cell in cells) + " |"


if __name__ == "__main__":
    for page, text in pages().items():
        (DOCS / page).write_text(text, encoding="utf-8")
