"""Every Python block, and every `twophase` line of a shell block, in the manual runs.

A fenced block whose first line is `# file: NAME` is written to that file first.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from support import reference
from support.office import walk

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")])


@pytest.mark.filterwarnings("ignore::twophase.Notice")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, command, request):
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("twophase.flows.launch.launch", walk)
    if "twophase.flows" in text:
        from prefect.settings import PREFECT_API_URL, temporary_settings

        settings = temporary_settings({PREFECT_API_URL: request.getfixturevalue("prefect_server")})
        settings.__enter__()
        request.addfinalizer(lambda: settings.__exit__(None, None, None))
    names = {"__name__": "example"}
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if file := re.match(r"# file: (\S+)\n", block):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(compile(block, str(page), "exec"), names)
        elif language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                if line.startswith("twophase "):
                    finished = command(*shlex.split(line, comments=True)[1:])
                    assert finished.status == 0, f"{line}\n{finished.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_the_readme_leads_to_every_page(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
    assert page.name == "README.md" or f"docs/{page.name}" in (ROOT / "README.md").read_text()


def test_the_reference_is_that_of_the_code():
    for name, text in reference.pages().items():
        written = (ROOT / "docs" / name).read_text(encoding="utf-8")
        assert written == text, "run python tests/support/reference.py"


def test_the_site_builds_without_a_warning_and_lists_every_page(tmp_path):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    settings = Path(shutil.copy(ROOT / "zensical.toml", tmp_path)).read_text(encoding="utf-8")
    build = [sys.executable, "-m", "zensical", "build", "--strict"]
    built = subprocess.run(build, cwd=tmp_path, capture_output=True, text=True)
    assert built.returncode == 0, built.stdout + built.stderr

    listed = re.findall(r"[\w-]+\.md", str(tomllib.loads(settings)["project"]["nav"]))
    assert sorted(listed) == sorted(page.name for page in ROOT.glob("docs/*.md"))
    assert all((tmp_path / "site" / name).with_suffix(".html").exists() for name in listed)
