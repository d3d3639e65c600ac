"""Read CSV, TSV and xlsx files into a Table, as people really save them."""

import codecs
import csv
import io
import os
import re
import warnings
import zipfile
from collections import Counter
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from tunefield._util.files import optional_library, reading
from tunefield._util.memory import require_memory
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io import _numbers
from tunefield.io.table import Cell, Table, as_cell, role_of, split_heading, squeezed

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
_SAMPLE_ROWS = 200
_MOST_EMPTY_COLUMNS = 100
_PSYCHOPY_LOG = re.compile(r"(?m)^\d+\.\d{4} \t(EXP|DATA|INFO|WARNING|ERROR|DEBUG) \t")
_SMALLER = "Save the responses as .npy or .npz."
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Row = tuple[int, list[Cell]]  # its number in the file, and its cells


def read_table(
    path: str | os.PathLike[str], *, decimal: str | None = None, sheet: str | None = None
) -> Table:
    """Read a CSV, TSV or xlsx table.

    The encoding, delimiter and decimal mark are found from the file. Titles above the header,
    lines that start with #, and empty rows and columns are passed over. decimal ("." or ",")
    decides numbers such as 1,250 where nothing else does; sheet names a workbook's sheet.
    """
    table = read_any_table(Path(path), decimal, sheet)
    if not table.n_rows:
        raise InputError(f"{path} has a header but no rows below it. Is it truncated?")
    return table


def read_any_table(path: Path, decimal: str | None = None, sheet: str | None = None) -> Table:
    """Read a table, which may have a header and no rows."""
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    rows, delimiter = read_rows(path, sheet)
    rows, statuses = _without_statuses(rows)
    columns, lines, has_header = _columns(rows, path)
    usual = None if delimiter == ";" else "."
    ends_mid_line = delimiter is not None and _ends_mid_line(path)
    return Table(
        columns, str(path), lines, decimal, usual, has_header, ends_mid_line, statuses=statuses
    )


def _without_statuses(rows: list[Row]) -> tuple[list[Row], dict[str, Cell]]:
    """Take out the row of verdicts under Inscopix's header, which also heads the times."""
    for k, (_, cells) in enumerate(rows[1:_SAMPLE_ROWS], 1):
        marks = [j for j, cell in enumerate(cells) if "status" in str(cell).casefold()]
        if marks and squeezed(str(cells[at := marks[0]])) == "timescellstatus":
            number, names = rows[k - 1]
            header = [*names[:at], "time_s", *names[at + 1 :]]
            return [(number, header), *rows[k + 1 :]], dict(
                zip(map(str, header), cells, strict=False)
            )
    return rows, {}


def _ends_mid_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 8))
        return not file.read().rstrip(b"\0\x1a ").endswith((b"\n", b"\r"))


def read_rows(path: Path, sheet: str | None = None) -> tuple[list[Row], str | None]:
    """Return a table file's rows that are not empty, and its delimiter if it is text."""
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError(f"{path} is a kind of workbook that is not read. Save it as .xlsx.")
    is_workbook = path.suffix.lower() in (".xlsx", ".xlsm")
    with reading(path, "a workbook" if is_workbook else "a table"):
        size = 25 * path.stat().st_size
        if is_workbook:
            with zipfile.ZipFile(path) as archive:
                size = 8 * sum(member.file_size for member in archive.infolist())
        require_memory(size, f"Reading the table {path}", _SMALLER)
        if is_workbook:
            rows, delimiter = _sheet_rows(path, sheet), None
        else:
            rows, delimiter = _text_rows(decode(path.read_bytes()), path)
    rows = [row for row in rows if any(cell != "" for cell in row[1])]
    if not rows:
        raise InputError(f"{path} holds no table.")
    return rows, delimiter


def decode(raw: bytes) -> str:
    """Return a text file's contents, with plain line ends."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 3:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise
        text = raw.decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError("it holds binary data")
    return re.sub(r"\r\r\n|\r\n?", "\n", text).removesuffix("\x1a")


def _split(text: str, delimiter: str, strict: bool = True) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter(text: str) -> str:
    """Return the first delimiter that splits most rows. Commas are late: they can be decimal."""
    for delimiter in "\t;|,":
        rows = islice(filter(None, _split(text, delimiter, strict=False)), _SAMPLE_ROWS)
        try:
            widths = [len(row) for row in rows if len(row) > 1 or row[0].strip()]
        except csv.Error:  # a long row that this delimiter does not split
            continue
        tail = widths[len(widths) // 2 :]  # clear of any titles
        if 2 * sum(width > 1 for width in tail) > len(tail):
            return delimiter
    lines = [line.split() for line in (text + "\n").split("\n", _SAMPLE_ROWS)[:-1] if line.strip()]
    in_columns = lines and len(lines[-1]) > 1 and _is_data(list(lines[-1][1:]))
    return " " if in_columns else "\0"


def _text_rows(text: str, path: Path) -> tuple[list[Row], str]:
    if _PSYCHOPY_LOG.search(text, 0, 10_000):
        raise InputError(
            f"{path} is PsychoPy's log of every event, which does not say which events are the "
            f"stimuli's onsets. Give the .csv that it saved with it, usually {path.stem}.csv, as "
            "`stimuli`, and set `onset` to a column such as grating.started."
        )
    if declared := re.match(r'"?sep=(.)"?[,;]*(?=\n)', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        start = "\n".join(text.split("\n", 5 * _SAMPLE_ROWS)[: 5 * _SAMPLE_ROWS])
        body = re.sub(r"(?m)^#.*\n", "", start) or start
        one_column = re.fullmatch(
            r"\s*+(?=[^\n]*[^\W\d])[^\n,;\t]*+\n(\s*+-?\d++(,\d++)?(\n|$))+\s*", body
        )
        delimiter = "\0" if one_column else _delimiter(body)
    if delimiter == " ":
        text = re.sub(r"(?m) +$", "", text)
    reader = _split(text, delimiter, strict=False)
    rows = [(reader.line_num, [as_cell(cell) for cell in row]) for row in reader]
    if rows and text.count('"') % 2 and re.search(r'(^|[\n,;\t|])"[^"]*$', text):
        raise InputError(f"{path} ends inside a quotation. It is truncated, or a quote is missing.")
    return rows, delimiter


def _sheet_rows(path: Path, sheet: str | None) -> list[Row]:
    openpyxl = optional_library("openpyxl")
    with warnings.catch_warnings(), path.open("rb") as values, path.open("rb") as formulas:
        warnings.simplefilter("ignore")  # about styles, which do not matter here
        book = openpyxl.load_workbook(values, read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            named = sheet is not None and page.title.casefold() == sheet.casefold()
            if named or (sheet is None and page.sheet_state == "visible"):
                sheets[page.title] = _filled_cells(page)
        tables = [name for name, rows in sheets.items() if _has_numbers(rows)] or [
            name for name, rows in sheets.items() if rows
        ]
        if len(tables) != 1:
            raise InputError(
                f"{path} has the sheets {listing(book.sheetnames)}. Set `sheet` to the one to read."
            )
        rows = sheets[tables[0]]
        written = _filled_cells(openpyxl.load_workbook(formulas, read_only=True)[tables[0]])
    letters = openpyxl.utils.get_column_letter
    for number, cells in written.items():
        for k in cells.keys() - rows.get(number, {}).keys():
            if '""' not in str(cells[k]):
                raise InputError(
                    f"{path}: the formula in {letters(k + 1)}{number} has no saved value. Open the "
                    "workbook in a spreadsheet program and save it."
                )
    used = sorted({k for cells in rows.values() for k in cells})
    for before, k in pairwise(used):
        if k - before > _MOST_EMPTY_COLUMNS:
            number = next(number for number, cells in rows.items() if k in cells)
            raise InputError(
                f"{path} has a stray cell at {letters(k + 1)}{number}, far from its table. "
                "Clear it."
            )
    require_memory(16.0 * len(rows) * (used[-1] + 1), f"Reading the table {path}", _SMALLER)
    return [(n, [cells.get(k, "") for k in range(used[-1] + 1)]) for n, cells in rows.items()]


def _filled_cells(page: Any) -> dict[int, dict[int, Cell]]:
    """Return a sheet's values by row number and column index, without the empty space."""
    page.reset_dimensions()  # some programs write a wrong size
    return {
        number: {k: as_cell(value) for k, value in enumerate(row) if value is not None}
        for number, row in enumerate(page.iter_rows(values_only=True), 1)
        if row.count(None) < len(row)
    }


def _has_numbers(rows: dict[int, dict[int, Cell]]) -> bool:
    sample = islice(rows.values(), _SAMPLE_ROWS)
    return sum(any(map(_numbers.is_number, cells.values())) for cells in sample) > 1


def _is_comment(cells: list[Cell], width: int) -> bool:
    """Return whether a row is a # remark; a full row that starts with a name like #3 is not."""
    filled = sum(cell != "" for cell in cells)
    return (
        str(cells[0]).startswith("#")
        and (filled < width or width == 1)
        and (filled == 1 or len(cells) != width)
    )


def _is_data(cells: list[Cell]) -> bool:
    return all(_numbers.is_number(c) or str(c).casefold() in _numbers.MISSING for c in cells)


def _is_units_row(cells: list[Cell]) -> bool:
    units = [str(cell) for cell in cells if _unit_text(cell)]
    stated = all(split_heading(f"of {unit}")[1] or unit[0] in "([" for unit in units)
    # A lone dash is a missing value.
    return stated and not re.search("[0-9]", "".join(units)) and bool(units or len(cells) > 1)


def _unit_text(cell: Cell) -> str:
    """Return a cell of a row of units, where a dash stands for none."""
    return str(cell).strip("-–—")


def _refuse_summary_row(body: list[Row], path: Path) -> None:
    number, cells = body[-1]
    k, label = next((k, cell) for k, cell in enumerate(cells) if cell != "")
    is_summary = re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average):?", str(label))
    if is_summary and not any(label in other[k : k + 1] for _, other in body[:-1]):
        raise InputError(f"{path}, row {number}: {label!r} looks like a summary row. Remove it.")


def _header_row(rows: list[Row], width: int) -> int:
    """Return the first row that is as full as the table's, preferring one of known headings."""
    counts = [sum(cell != "" for cell in cells) for _, cells in rows[:_SAMPLE_ROWS]]
    needed = max(width - 1, min(width, 2))  # the corner above row names is often empty
    full = [k for k, count in enumerate(counts) if count >= needed] or [0]
    full = [k for k in full if counts[k] >= width or _lacks_one_heading(rows[k : k + 2])] or full
    known = {}
    for k in full:
        cells = rows[k][1]
        if _is_data(cells):
            break
        known[k] = sum(isinstance(cell, str) and role_of(cell) is not None for cell in cells)
    best = max(known, key=known.__getitem__, default=full[0])
    # A stray known word in a row of data, such as "blank", does not make it the header.
    return full[0] if any(map(_numbers.is_number, rows[best][1])) and known.get(full[0]) else best


def _lacks_one_heading(rows: list[Row]) -> bool:
    """Return whether the first row is a header with a gap: in its corner, or right above data."""
    cells, below = rows[0][1], rows[-1][1]
    is_words = not any(map(_numbers.is_number, cells))
    is_named = any(role_of(str(cell)) for cell in below)
    tops_data = _is_data(below) or (
        2 * sum(map(_numbers.is_number, below)) > len(below) > 3 and not is_named
    )
    return cells[0] == "" or (is_words and len(cells) == len(below) and tops_data)


def _columns(rows: list[Row], path: Path) -> tuple[dict[str, list[Cell]], list[int], bool]:
    counts = Counter(sum(cell != "" for cell in cells) for _, cells in rows[:_SAMPLE_ROWS])
    width = max(counts, key=lambda count: (counts[count] * count, count))
    rows = [row for row in rows if not _is_comment(row[1], width)] or rows
    first = _header_row(rows, width)
    header, body = rows[first][1], rows[first + 1 :]
    counted = [str(cell).removesuffix(".0") for cell in header] == list(
        map(str, range(len(header)))
    )
    is_index = header[0] == "" and [cells[0] for _, cells in body[:2]] in (["0", "1"], [0.0, 1.0])
    has_header = not _is_data(header) or is_index or (counted and len(header) > 2)
    if not has_header:
        body = [row for row in rows[:first] if _is_data(row[1])] + rows[first:]
    body = [row for row in body if not has_header or row[1] != header]  # files pasted together
    if has_header and body and _is_units_row(body[0][1]):
        units = ([*map(_unit_text, body.pop(0)[1])] + [""] * len(header))[: len(header)]
        header = [
            f"{name} {unit}" if unit else name for name, unit in zip(header, units, strict=True)
        ]
    if not body:
        return {str(heading): [] for heading in header if heading != ""}, [], has_header
    _refuse_summary_row(body, path)
    one_longer = all(len(cells) == len(header) + 1 and cells[-1] != "" for _, cells in body)
    names = [cells[0] for _, cells in body]
    is_named = not _is_data(names[:1]) or names == [str(k + 1) for k in range(len(body))]
    if has_header and one_longer and is_named and role_of(str(header[0])) not in ("cell", "trial"):
        header = ["", *header]  # R writes no heading above its row names
    extent = (
        max(k + 1 for k, cell in enumerate(header) if cell != "") if has_header else len(header)
    )
    for number, cells in body:
        if len(cells) < extent or any(cell != "" for cell in cells[len(header) :]):
            cause = (
                "The file is truncated, or has a remark below the table."
                if len(cells) < extent and number == body[-1][0]
                else "Look for a missing or unquoted delimiter."
            )
            raise InputError(
                f"{path}, row {number}: there are {len(cells)} fields, but the table has "
                f"{extent} columns. {cause}"
            )

    columns: dict[str, list[Cell]] = {}
    for k, heading in enumerate(header):
        column = [cells[k] if k < len(cells) else "" for _, cells in body]
        if any(cell != "" for cell in column) or (heading != "" if has_header else k < width):
            text = heading if isinstance(heading, str) else f"{heading:.15g}"
            name = (text.removeprefix("# ") if has_header else "") or f"column {k + 1}"
            if name in columns:
                name = f"{name} (column {k + 1})"
            columns[name] = column
    return columns, [number for number, _ in body], has_header
