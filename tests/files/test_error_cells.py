"""Error cells, in files laid out by hand from each format's specification."""

import io
import struct
import zipfile

import pytest

from twophase.errors import InputError
from twophase.files.formats.error_cells import hides_errors
from twophase.files.reading import read_table
from twophase.files.source import Source


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content


def test_an_error_in_an_ods_file_is_refused(tmp_path):
    cells = [
        'office:value-type="string"><text:p>y</text:p>',
        'office:value-type="float" office:value="1"><text:p>1</text:p>',
        'office:value-type="string" office:string-value="" calcext:value-type="error">'
        "<text:p>#DIV/0!</text:p>",
    ]
    rows = "".join(
        f"<table:table-row><table:table-cell {cell}</table:table-cell></table:table-row>"
        for cell in cells
    )
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest></manifest:manifest>",
        "content.xml": '<office:document-content><office:spreadsheet><table:table table:name="s">'
        f"{rows}</table:table></office:spreadsheet></office:document-content>",
    }
    (path := tmp_path / "a.ods").write_bytes(zipped(members).getvalue())
    with pytest.raises(InputError, match="row 3") as refused:
        read_table(Source(str(path)), {"y": "number"})
    assert "#DIV/0!" in refused.value.explain()


@pytest.mark.parametrize(("code", "hidden"), [(0x07, True), (0x2A, False)], ids=["#DIV/0!", "#N/A"])
def test_errors_in_the_binary_formats_are_seen(code, hidden):
    assert hides_errors(struct.pack("<5H2B", 0x205, 8, 1, 0, 15, code, 1), None) == hidden
    formula = struct.pack("<5H", 6, 29, 1, 0, 15) + bytes([2, 0, code, 0, 0, 0, 255, 255])
    assert hides_errors(formula, None) == hidden
    records = b"\x91\x01\x00" + b"\x05\x10" + b"\x03" * 16 + b"\x03\x09" + bytes([0] * 8 + [code])
    archive = zipfile.ZipFile(zipped({"xl/worksheets/sheet1.bin": records}))
    assert hides_errors(b"", archive) == hidden
