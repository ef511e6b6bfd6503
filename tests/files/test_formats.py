"""Formats other than text, each written here by its own library."""

import datetime
import decimal
import errno
import sqlite3
import uuid
import zipfile
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter

from twophase.files.formats.unpacking import reading
from twophase.files.reading import read_batches, read_header
from twophase.files.source import Source

TABLE = pd.DataFrame({"id": ["0110", "NA", "7"], "n": [110.0, 7.0, np.nan], "y": [1.234, -4, 2.5]})
WRITERS = {
    "parquet": TABLE.to_parquet,
    "xlsx": lambda path: TABLE.to_excel(path, index=False, engine="xlsxwriter"),
    "dta": lambda path: TABLE.to_stata(path, write_index=False),
    "sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "zsav": lambda path: pyreadstat.write_sav(TABLE, path, compress=True),
    "por": lambda path: pyreadstat.write_por(TABLE, path),
    "xpt": lambda path: pyreadstat.write_xport(TABLE, path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_keeps_text_ids_and_gives_whole_numbers_as_codes(
    suffix, tmp_path, lists, notices
):
    WRITERS[suffix](tmp_path / f"t.{suffix}")
    read = lists(Source(str(tmp_path / f"t.{suffix}")), id="id", n="code", y="infer")
    assert read.pop("y") == pytest.approx([1.234, -4, 2.5], rel=1e-14)
    assert read == {"id": ["0110", "NA", "7"], "n": ["110", "7", None]}
    assert notices == []


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "dta", "sav", "xpt"])
def test_a_file_cut_short_is_refused(suffix, tmp_path, saved, refusal):
    WRITERS[suffix](tmp_path / f"t.{suffix}")
    source = saved((tmp_path / f"t.{suffix}").read_bytes()[:-20], f"t.{suffix}")
    assert "cut short" in refusal(source, id="id", y="number").cause


def test_text_saved_as_xls_is_read_as_text(saved, lists):
    assert lists(saved("id\ty\n01\t2\n", "t.xls"), id="id") == {"id": ["01"]}


def test_a_declared_missing_code_applies_to_its_own_variable(tmp_path, lists):
    table = pd.DataFrame({"y": [3.0, -4], "x": [-4.0, 1]})
    pyreadstat.write_sav(table, tmp_path / "t.sav", missing_ranges={"y": [-4]})
    assert lists(Source(str(tmp_path / "t.sav")), y="number", x="number") == {
        "y": [3, None],
        "x": [-4, 1],
    }


def test_extended_missing_values_of_stata_are_missing(tmp_path, lists):
    table = pd.DataFrame({"y": [3.0, "a"]})
    pyreadstat.write_dta(table, tmp_path / "t.dta", missing_user_values={"y": ["a"]})
    assert lists(Source(str(tmp_path / "t.dta")), y="number") == {"y": [3, None]}


@pytest.mark.parametrize("suffix", ["parquet", "dta"])
@pytest.mark.parametrize("code", ["99999999", "999.9", "-9"])
def test_a_declared_missing_code_is_found_in_4_byte_floats(suffix, code, tmp_path, lists):
    table = pd.DataFrame({"y": np.float32([5, 6, 7, float(code), 99999900])})
    getattr(table, "to_stata" if suffix == "dta" else "to_parquet")(tmp_path / "t")
    source = Source(str(tmp_path / "t"), missing=[code])
    assert lists(source, y="number")["y"] == [5, 6, 7, None, 99999904]
    assert lists(source, y="code")["y"][3] is None


def test_a_number_next_to_a_missing_code_is_kept_in_8_bytes(tmp_path, lists):
    pd.DataFrame({"y": [1e8, 99999999]}).to_parquet(tmp_path / "t")
    assert lists(Source(str(tmp_path / "t"), missing=[99999999]), y="number")["y"] == [1e8, None]


def test_the_dates_of_stata_are_dates(tmp_path, lists):
    # Written by pandas, and shown as a survey file writes its periods.
    shown = {
        "tm": "2024-04",
        "tq": "2024-Q2",
        "th": "2024-H1",
        "tw": "2024-W14",
        "td": "2024-04-01",
    }
    table = pd.DataFrame({name: pd.to_datetime(["2024-04-01", None]) for name in shown})
    table.to_stata(tmp_path / "t", convert_dates={name: name for name in shown})
    read = lists(Source(str(tmp_path / "t")), **dict.fromkeys(shown, "infer"))
    assert read == {name: [text, None] for name, text in shown.items()}


@pytest.mark.parametrize(
    ("write", "form", "stored"),  # 23,467 days from 1960 to April 2024
    [
        (pyreadstat.write_dta, "%tdDD/NN/CCYY", 23467),
        (pyreadstat.write_dta, "%tcCCYY-NN-DD_HH:MM", 23467 * 86_400_000),
        (pyreadstat.write_xport, "MONYY7.", 23467),
    ],
)
def test_a_date_is_a_date_in_any_display_format(write, form, stored, tmp_path, lists):
    write(pd.DataFrame({"d": [float(stored)]}), tmp_path / "t", variable_format={"d": form})
    assert lists(Source(str(tmp_path / "t")), d="code")["d"] == ["2024-04-01"]


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_xport])
def test_latin_1_in_a_file_that_does_not_say_so_is_read(write, tmp_path, saved, lists, notices):
    write(pd.DataFrame({"town": ["GenXve"]}), tmp_path / "t")
    source = saved((tmp_path / "t").read_bytes().replace(b"GenXve", b"Gen\xe8ve"))
    assert lists(source, town="code")["town"] == ["Genève"]
    assert "cp1252" in notices[0]


def test_a_long_id_among_decimals_leaves_the_others_as_they_are(tmp_path, lists):
    ids = ["12", "0", "12345678901234567890"]
    values = pa.array([*map(decimal.Decimal, [*ids, "1.234"])], pa.decimal128(38, 10))
    pq.write_table(pa.table({"id": values}), tmp_path / "t")
    assert lists(Source(str(tmp_path / "t")), id="id")["id"] == [*ids, "1.234"]


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16)])
def test_uuids_are_read_as_they_are_written_out(kind, tmp_path, lists):
    ids = [uuid.UUID(int=2**128 - 256), uuid.UUID(int=1)]
    values = pa.array([ids[0].bytes, None, ids[1].bytes], kind)
    pq.write_table(pa.table({"id": values}), tmp_path / "t")
    assert lists(Source(str(tmp_path / "t")), id="id")["id"] == [str(ids[0]), None, str(ids[1])]


@pytest.mark.parametrize("inside", ["", "region=1"])
def test_a_delta_lake_folder_is_refused(inside, tmp_path, refusal):
    TABLE.assign(region=1).to_parquet(tmp_path / "t", partition_cols=["region"])
    (tmp_path / "t" / "_delta_log").mkdir()
    (tmp_path / "t" / "_delta_log" / "00000000000000000000.json").write_text("{}")
    assert "Delta Lake" in refusal(Source(str(tmp_path / "t" / inside)), y="number").cause


@pytest.mark.parametrize("name", ["Thumbs.db", "desktop.ini", "a.parquet.Zone.Identifier"])
def test_what_a_desktop_leaves_in_a_folder_is_passed_over(name, tmp_path, lists):
    TABLE.to_parquet(tmp_path / "a.parquet")
    (tmp_path / name).write_bytes(b"\xd0\xcf\x11\xe0")
    assert [one.path for one in Source(str(tmp_path / "*")).matches()] == [
        str(tmp_path / "a.parquet")
    ]
    assert lists(Source(str(tmp_path)), y="number")["y"] == [1.234, -4, 2.5]


def test_parquet_types_lose_no_digit(tmp_path, lists, refusal):
    table = {
        "id": [2**62 + 1, 5],
        "big": pa.array([2_100_000_000, None], pa.int32()),
        "money": [decimal.Decimal("1.234"), None],
        "region": pa.array([" 07", ""]).dictionary_encode(),
        "day": [datetime.datetime(2024, 1, 31), None],
        "flag": [True, None],
        "bad": [np.inf, 1],
    }
    pq.write_table(pa.table(table), tmp_path / "t.parquet")
    source = Source(str(tmp_path / "t.parquet"))
    assert lists(
        source, id="id", big="number", money="number", region="code", day="code", flag="flag"
    ) == {
        "id": ["4611686018427387905", "5"],
        "big": [2.1e9, None],
        "money": [1.234, None],
        "region": ["07", None],
        "day": ["2024-01-31", None],
        "flag": [1, None],
    }
    assert "infinity, in row 1" in refusal(source, bad="number").cause


def test_a_partitioned_folder_keeps_its_keys_as_text(tmp_path, lists):
    table = pd.DataFrame({"region": ["07", "7", "a/b"], "y": [1.0, 2, 3]})
    table.to_parquet(tmp_path / "frame", partition_cols=["region"])
    (tmp_path / "frame" / "_SUCCESS").touch()
    source = Source(str(tmp_path / "frame"))
    assert lists(source, region="code", y="number") == table.to_dict("list")
    assert [list(batch.index) for batch in read_batches(source, {"y": "number"}, rows=2)] == [
        [1, 2],
        [3],
    ]


def workbook(folder, sheets, **settings):
    with xlsxwriter.Workbook(folder / "t.xlsx") as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return Source(str(folder / "t.xlsx"), **settings)


def test_the_sheet_is_the_one_with_the_columns_or_the_one_named(tmp_path, lists, refusal):
    sheets = {"Notes": [["Read me"]], "May": [["id", "y"], [1, 2]]}
    assert lists(workbook(tmp_path, sheets), y="number") == {"y": [2]}
    assert read_header(workbook(tmp_path, sheets)) == ["id", "y"]
    sheets["June"] = [["id", "y"], [1, 3]]
    assert "`sheet`" in refusal(workbook(tmp_path, sheets), y="number").remedy
    assert lists(workbook(tmp_path, sheets, sheet="june"), y="number") == {"y": [3]}
    assert "June" in refusal(workbook(tmp_path, sheets, sheet="Jun"), y="number").remedy


def test_a_stored_number_is_never_taken_for_thousands(tmp_path, lists):
    rows = [
        ["Title"],
        [],
        ["", "id", "y"],
        ["", 1, 1.234],
        ["", "02", "1.234,5"],
        ["", "Total", 1235.734],
    ]
    assert lists(workbook(tmp_path, {"a": rows}), id="id", y="number") == {
        "id": ["1", "02"],
        "y": [1.234, 1234.5],
    }


def test_a_sheet_is_read_as_it_looks_with_padded_ids_and_merged_codes(tmp_path, lists):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "region", "y"])
        sheet.write_column(1, 0, [110, 7], book.add_format({"num_format": "0000"}))
        sheet.merge_range(1, 1, 2, 1, "North")
        sheet.merge_range(1, 2, 2, 2, 5)
    read = lists(Source(str(tmp_path / "t.xlsx")), id="id", region="code", y="number")
    assert read == {"id": ["0110", "0007"], "region": ["North", "North"], "y": [5, None]}


def test_a_failed_or_uncalculated_formula_is_refused_not_read_as_empty(tmp_path, refusal):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["x", "y"])
        sheet.write_formula(1, 0, "=1/0", None, "#DIV/0!")
        sheet.write_formula(2, 1, "=1+1", None, "")
    source = Source(str(tmp_path / "t.xlsx"))
    assert refusal(source, x="number").offenders == ["row 2: '#DIV/0!'"]
    assert "no saved result, in row 3" in refusal(source, y="number").cause


@pytest.mark.parametrize("kind", ["number", "infer", "code"])
def test_a_formula_that_was_never_calculated_is_not_zero(kind, tmp_path, lists, refusal):
    rows = [["name", "x", "y"], ["a", 5, "=B2*2"], ["b", 0, "=B3*2"], ["Total", "=SUM(B2:B3)"]]
    source = workbook(tmp_path, {"a": rows})
    assert "no saved result, in rows 2, 3" in refusal(source, y=kind).cause
    assert lists(source, x="number") == {"x": [5, 0]}


def test_a_formula_that_a_spreadsheet_calculated_as_zero_is_zero(tmp_path, lists):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        book.calc_on_load = False
        book.add_worksheet().write_column(0, 0, ["y", "=1-1"])
    assert lists(Source(str(tmp_path / "t.xlsx")), y="number") == {"y": [0]}


def test_a_workbook_past_a_limit_is_refused(tmp_path, refusal):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "y")
        sheet.write(1_000_000, 16_000, 1)
    assert "area in use" in refusal(Source(str(tmp_path / "t.xlsx")), y="number").cause
    source = workbook(tmp_path, {"a": [["y"]]})
    with zipfile.ZipFile(source.path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/media/padding", bytes(101_000_000))
    assert "unpacked size" in refusal(source, y="number").cause


@pytest.fixture
def database(tmp_path):
    connection = sqlite3.connect(tmp_path / "a b.db")
    connection.execute("create table units (id, y)")
    connection.executemany(
        "insert into units values (?, ?)", [("0110", 1.234), (2**62 + 1, None), (7, "5")]
    )
    connection.commit()
    connection.close()
    return f"sqlite:///{tmp_path}/a b.db"


def test_a_query_is_read_as_written(database, lists):
    source = Source(database, query="select * from units where id not like '%:x;%';")
    assert lists(source, id="id", y="number") == {
        "id": ["0110", str(2**62 + 1), "7"],
        "y": [1.234, None, 5],
    }


@pytest.mark.parametrize(
    "query",
    ["delete from units", "select 1; drop table units", "with a as (select 1) delete from units"],
)
def test_a_query_cannot_change_the_database(query, database, refusal, lists):
    assert "query" in refusal(Source(database, query=query), id="id").cause
    assert len(lists(Source(database, query="select id from units"), id="id")["id"]) == 3


def test_the_fingerprint_of_a_query_follows_its_rows_but_not_their_order(database):
    ends = ["order by id", "order by id desc", "limit 2"]
    first, second, third = (
        Source(database, query=f"select * from units {end}").fingerprint() for end in ends
    )
    assert first == second != third


def test_a_locked_database_is_worth_another_try(database, refusal, monkeypatch):
    monkeypatch.setattr("twophase.files.formats.database.WAIT", 0, raising=False)
    with closing(sqlite3.connect(database.removeprefix("sqlite:///"))) as writer:
        writer.execute("begin exclusive")
        error = refusal(Source(database, query="select * from units"), id="id")
    assert "locked" in error.cause and isinstance(error, OSError)


def test_an_absent_database_is_not_created(tmp_path, refusal):
    source = Source(f"sqlite:///{tmp_path}/none.db", query="select 1")
    assert "no such file" in refusal(source, id="id").cause
    assert not source.exists()


class Terminated(BaseException):
    """As Prefect raises on SIGTERM."""


@pytest.mark.parametrize("error", [OSError(errno.EIO, "the disk failed"), Terminated()])
def test_a_fault_of_the_disk_or_a_signal_is_not_taken_for_a_damaged_file(error):
    with pytest.raises(type(error)), reading("frame.parquet", "Parquet file"):
        raise error
