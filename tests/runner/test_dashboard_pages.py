"""The dashboard's pages, served and exported, as a browser and its reader meet them."""

import re
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from urllib.parse import unquote

import httpx
import pandas as pd
import pytest

from support.browser import chromium, visit
from support.office import Office, walk
from twophase.dashboard.overview import Overview
from twophase.dashboard.serving import Served, export, serving
from twophase.report import numbers
from twophase.report.dashboard import REFRESH_SECONDS, pages_of

MARKUP = "<img src=x onerror=alert(1)>"
EARLIER = "2026 Q3 四"


def get(address):
    return httpx.get(address, trust_env=False, timeout=60)


@pytest.fixture(scope="module")
def offices(moments, tmp_path_factory):
    """One with two periods and a revision, one in the field, and one whose file is broken."""
    root = tmp_path_factory.mktemp("dashboard")
    done, open_, broken = (
        Office(shutil.copytree(moments / moment, root / moment, symlinks=True), None)
        for moment in ("published", "phase two issued", "new")
    )
    shutil.copytree(done.period, done.period.with_name(EARLIER), symlinks=True)
    done.rewrite(done.returns("phase_two"), lambda table: table.assign(wages=table["wages"] * 1.1))
    walk(done.survey, None, None)
    open_.edit("survey: shops", f"survey: '{MARKUP}'")
    (open_.folder / "runs" / "store.json").unlink()
    open_.hand_in("phase_two", refusing=0.2, change=lambda table: table.head(80))
    walk(open_.survey, None, None)
    broken.edit("seed: 7", f"'{MARKUP}': 7")
    return done, open_, broken


@pytest.fixture(scope="module")
def address(offices):
    with serving([Served(office.survey) for office in offices], port=0) as found:
        yield found


@pytest.fixture(scope="module")
def exported(offices, tmp_path_factory):
    index = export([Served(one.survey) for one in offices], tmp_path_factory.mktemp("export"))
    return {path: path.read_text(encoding="utf-8") for path in index.parent.rglob("*.html")}


@pytest.fixture(scope="module")
def browser():
    with chromium() as found:
        yield found


def test_every_page_opens_cleanly_and_asks_for_nothing_else(browser, address):
    queue = [f"{address}index.html"]
    for page in queue:
        with visit(browser, page, width=420) as seen:
            assert (seen.requests, seen.errors) == ([page], [])
            assert seen.overflow() == 0 and not seen.clipped_labels(), page
            assert seen.page.locator("img").count() == 0
            links = seen.page.evaluate("[...document.links].map(one => one.href.split('#')[0])")
            queue += [link for link in dict.fromkeys(links) if link not in queue]
    # The index, 2 surveys that can be read and 1 that cannot, 3 periods, and 3 vintages.
    assert len(queue) == 1 + 3 + 3 * 2 + 3 * 2


def test_a_broken_survey_file_is_shown_beside_the_others(browser, address):
    with visit(browser, address) as seen:
        done, open_, broken = seen.page.locator("section").all_inner_texts()
    assert "published" in done and "revised once" in done and "inputs have changed since" in done
    assert MARKUP in open_ and "waiting" in open_
    assert "This survey cannot be read" in broken and MARKUP in broken


def test_a_page_refreshes_itself_and_says_when_it_cannot(browser, office_at):
    office, page = office_at("phase one issued"), browser.new_page()
    page.clock.install()
    with serving([Served(office.survey)], port=0) as address:
        page.goto(address)
        page.get_by_text("waiting", exact=True).wait_for()
        office.hand_in("phase_one")
        page.clock.fast_forward(REFRESH_SECONDS * 1000)
        page.get_by_text("stale", exact=True).wait_for()
    assert page.locator("#lost").is_hidden()
    page.clock.fast_forward(REFRESH_SECONDS * 1000)
    page.locator("#lost").wait_for()
    page.close()


@pytest.mark.parametrize(
    "path",
    [
        "shops/2026-Q4/results/weights.parquet",
        "shops/2026-Q4/field/phase_one.csv",
        "shops/2026-Q4/%2e%2e/%2e%2e/frame.csv",
        "shops/2026-Q4/report-3.html",
        "shops/2026-Q1/index.html",
    ],
)
def test_no_path_leads_to_any_other_file(address, path):
    assert get(address + path).status_code == 404


def test_reports_are_served_as_published_and_revisions_are_the_vintages_own(offices, address):
    folders = sorted(offices[0].period.glob("vintages/*"))
    for number, folder in enumerate(folders, 1):
        served = get(f"{address}shops/2026-Q4/report-{number}.html").content
        assert served == (folder / "report.html").read_bytes()
    before, after = (pd.read_parquet(one / "estimates.parquet").iloc[0] for one in folders)
    change = after["estimate"] - before["estimate"]
    cells = f"<td>{change / before['estimate']:.1%}</td><td>{change / after['se']:.2f}</td>"
    assert change > 0 and cells in get(f"{address}shops/2026-Q4/index.html").text


def test_an_export_links_only_to_its_own_files_and_holds_no_id(exported):
    assert len(exported) == 16
    for path, text in exported.items():
        assert "<script" not in text
        for link in re.findall(r'href="(?!data:|#)([^"#]+)', text):
            assert (path.parent / unquote(link)).resolve() in exported
        words = re.sub(r"<style>.*?</style>|<[^>]*>", " ", text, flags=re.DOTALL)
        assert not re.search(r"(?<![\w.,])0\d{4}\b", words), path  # the shops' ids


@pytest.mark.parametrize(("n", "is_shown"), [(2, False), (3, True)])
@pytest.mark.parametrize("is_marked", [True, False])
def test_an_estimate_from_one_or_two_units_is_on_no_page(offices, n, is_shown, is_marked):
    survey = Overview(offices[0].survey, None).survey()

    def rested(vintage):
        value = 987_000.0 + vintage.number
        figures = {"estimate": value, "se": 11.0, "ci_low": value - 20, "ci_high": value + 20}
        table = vintage.estimates.assign(n=n, confidential=n < 3, **figures)
        # Vintages of the first version have no such column.
        return replace(
            vintage, estimates=table if is_marked else table.drop(columns="confidential")
        )

    periods = tuple(
        replace(one, vintages=list(map(rested, one.vintages))) for one in survey.periods
    )
    pages = pages_of([replace(survey, periods=periods)], is_live=False)
    for path in ("shops.html", "shops/2026-Q4/index.html"):
        text = pages[path]().decode()
        assert (numbers.count(987_002) in text) == ("987," in text) == is_shown
    assert ("<svg" in pages["shops.html"]().decode()) == is_shown


def test_the_command_exports_over_its_own_files_alone(offices, command, tmp_path):
    survey = offices[1].survey
    for _ in range(2):
        finished = command("dashboard", survey, "--export", tmp_path / "site")
        assert (finished.status, finished.stdout) == (0, f"{tmp_path / 'site' / 'index.html'}\n")
    assert "left alone" in command("dashboard", survey, "--export", tmp_path).stderr
    assert "no such file" in command("dashboard", tmp_path / "absent.yaml").stderr


def test_the_command_serves_without_prefect_until_it_is_told_to_stop(offices):
    program = "import sys; sys.modules['prefect'] = None; import twophase.cli.main as m; m.main()"
    arguments = [sys.executable, "-c", program, "dashboard", offices[1].survey, "--port", "0"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert "% weighted" in get(process.stdout.readline().strip()).text
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
