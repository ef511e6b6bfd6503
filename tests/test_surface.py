"""The public surface is a promise: a name in `surface.txt` works in every later release."""

import tomllib

from support.surface import RECORD, recorded, surface


def test_no_public_name_is_withdrawn_and_none_is_added_by_accident(tmp_path):
    promised, found = recorded(), surface(tmp_path)
    assert not sorted(promised - found), "users' programs rely on these"
    assert not sorted(found - promised), "if these are meant, run python tests/support/surface.py"


def test_the_version_is_the_package_s(command):
    project = tomllib.loads((RECORD.parents[1] / "pyproject.toml").read_text())["project"]
    assert command("--version").stdout == f"twophase {project['version']}\n"
