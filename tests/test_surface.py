"""The public surface is a promise: `surface.txt` holds the names of the last release."""

import tomllib

from support.surface import RECORD, recorded, surface


def test_no_public_name_of_the_release_is_withdrawn(tmp_path):
    assert not sorted(recorded() - surface(tmp_path)), "users' programs rely on these"


def test_the_version_is_the_package_s(command):
    project = tomllib.loads((RECORD.parents[1] / "pyproject.toml").read_text())["project"]
    assert command("--version").stdout == f"twophase {project['version']}\n"
