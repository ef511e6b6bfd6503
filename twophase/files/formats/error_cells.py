"""Cells such as #DIV/0! in .ods, .xls and .xlsb, which the workbook library reads as empty."""

import io
import re
import zipfile

_CODES = b"\x00\x07\x0f\x17\x1d\x24"  # every error but #N/A, which means missing anyway
# The records BOOLERR, and FORMULA with an error as its result.
_IN_XLS = re.compile(
    rb"\x05\x02\x08\x00.{6}[%b]\x01|\x06\x00.{8}\x02\x00[%b].{3}\xff\xff" % (_CODES, _CODES), re.S
)
_IN_ODS = re.compile(rb'<table:table-cell [^>]*value-type="error"[^>]*(?<!/)>')
_ODS_VALUE = re.compile(rb' \w+:(?:string-)?value(?:-type)?="[^"]*"')


def with_errors_as_text(content: bytes, archive: zipfile.ZipFile | None) -> bytes:
    """An .ods file with each error as the text that it shows; any other file as it is."""
    if archive is None or "content.xml" not in archive.namelist():
        return content
    markup, count = _IN_ODS.subn(
        lambda tag: _ODS_VALUE.sub(b"", tag[0][:-1]) + b' office:value-type="string">',
        archive.read("content.xml"),
    )
    if not count:
        return content
    with zipfile.ZipFile(changed := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, markup if name == "content.xml" else archive.read(name))
    return changed.getvalue()


def hides_errors(content: bytes, archive: zipfile.ZipFile | None) -> bool:
    """Whether an .xls or .xlsb file has such a cell, on any sheet."""
    if archive is None:
        return bool(_IN_XLS.search(content))
    sheets = [name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/\w+\.bin", name)]
    return any(_has_error_record(archive.read(name)) for name in sheets)


def _has_error_record(sheet: bytes) -> bool:
    def number(at: int) -> tuple[int, int]:
        """Seven bits a byte, lowest first; and where it ends."""
        value = shift = 0
        for byte in sheet[at : at + 4]:
            value, shift, at = value | (byte & 0x7F) << shift, shift + 7, at + 1
            if byte < 0x80:
                break
        return value, at

    at = 0
    while at < len(sheet):
        kind, at = number(at)
        size, at = number(at)
        if kind in (3, 11) and size > 8 and sheet[at + 8] in _CODES:  # BrtCellError, BrtFmlaError
            return True
        at += size
    return False
