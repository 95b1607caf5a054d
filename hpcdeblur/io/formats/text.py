"""Matrices of numbers as spreadsheets, ImageJ, R and NumPy save them."""

import codecs
import csv
import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcdeblur.errors import InputError
from hpcdeblur.io.formats import esri
from hpcdeblur.io.lazy import pieces
from hpcdeblur.io.stack import Metadata, Stack, refuse_name
from hpcdeblur.model.types import Array, Sliceable

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 512 << 20

_MISSING = frozenset({"", "na", "n/a", "#n/a", "null"})
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([ed][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.I)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")
# A spreadsheet's errors, such as #DIV/0! and #N/A, are cells and not comments.
_COMMENT = re.compile(r"\s*(%|```|#(?![A-Z/0]+[!?]|N/A))")
_TIDY = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | {"\u2212": "-", "\u2013": "-", "\u2019": "'"}
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # Full-width forms.
)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def looks_like_text(head: bytes) -> bool:
    return not re.search(r"[\x00-\x08\x0e-\x19]", _decode(head))


def read(path: Path, name: str | None) -> Stack:
    refuse_name(path, name)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} is over the limit of {MAX_TEXT_BYTES >> 20} MiB for text. Save it as TIFF."
        )
    numbered = enumerate(_decode(path.read_bytes()).translate(_TIDY).splitlines(), 1)
    lines = {n: line for n, line in numbered if line.strip() and not _COMMENT.match(line)}
    if (grid := esri.read_grid(path, lines)) is not None:
        return grid
    separator = _separator(list(lines.values()))
    rows = [_Row(n, cells) for n, line in lines.items() if any(cells := _split(line, separator))]
    body = _without_labels(path, _without_margins(path, rows))
    for row in body:
        if len(row.cells) != len(body[0].cells):
            raise InputError(
                f"Line {row.line} of {path} has {len(row.cells)} values, but line {body[0].line} "
                f"has {len(body[0].cells)}. The file must hold one matrix, with no gaps."
            )
    decimal = _decimal_mark(path, body, separator)
    return Stack(np.array([_numbers(path, row, decimal) for row in body]), "YX")


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:64]:
        encoding = "utf-16-le" if data[1:64:2].count(0) > data[:64:2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:  # Digits are the same in every legacy code page.
        return data.decode("latin-1" if encoding == "utf-8" else encoding, errors="replace")


def _separator(lines: list[str]) -> str:
    """Judged on the last lines that hold only numbers, since a title may contain anything."""
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[-50:]]
    plain = [s for s in sample if re.search(r"\d", s) and not re.search(r"[a-z]{2}", s, re.I)]
    text = "\n".join(plain or sample[-1:])
    for separator in ";|":
        if re.search(rf"{re.escape(separator)}[ \t]*\S", text):
            return separator
    if re.search(r"[^\s,] *\t *[^\s,]", text):
        return "\t"
    if re.search(r"[\d.] +[-+.\d]", text):
        return " "
    # No whole number is written 05, so 0,05 alone on its line has a decimal comma.
    one_column = all(re.fullmatch(r"[^,.]*,?[^,.]*", line) for line in text.splitlines())
    if "," not in text or (one_column and re.search(r",0\d|,\d+[eE]", text)):
        return " "
    return ","


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.rstrip("; \t").split())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) or cell.lower() in _MISSING


def _is_text(row: _Row) -> bool:
    """Whether a row is a title or header. A stray word among numbers is a mistake instead."""
    cells = [cell for cell in row.cells if cell]
    numbers = sum(map(_is_value, cells))
    return numbers == 0 or (not _is_value(cells[0]) and numbers < len(cells) - 1)


def _without_margins(path: Path, rows: list[_Row]) -> list[_Row]:
    """Drop the empty columns that a spreadsheet leaves on either side."""
    filled = [[i for i, cell in enumerate(row.cells) if cell] for row in rows if not _is_text(row)]
    left = min((indices[0] for indices in filled), default=0)
    right = max((indices[-1] for indices in filled), default=0)
    if filled and len(rows[-1].cells) > right + 1 - left:
        log.info("The empty columns at the sides of %s are left out.", path)
    return [
        row
        if _is_text(row) and any(row.cells[:left])
        else _Row(row.line, row.cells[left : right + 1])
        for row in rows
    ]


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _without_labels(path: Path, rows: list[_Row]) -> list[_Row]:
    """Drop title lines, a header row and a column of row labels, and say so."""
    width = len(rows[-1].cells) if rows else 0
    start = 0
    while start < len(rows) and _is_heading(rows[start], rows[start + 1 :], width):
        start += 1
    body = rows[start:]
    if not body:
        raise InputError(
            f"{path} holds no matrix of numbers, and is no image file of a known kind."
        )
    first = [row.cells[0] for row in body]
    header = rows[start - 1].cells if start else []
    corner = bool(header) and (not header[0] or len(header) == width - 1 > 1)
    if width > 1 and ((corner and _counts_up(first)) or not any(map(_NUMBER.fullmatch, first))):
        log.info("The first column of %s is taken as row labels.", path)
        body = [_Row(row.line, row.cells[1:]) for row in body]
    if start:
        log.info("The numbers in %s are taken to start at line %d.", path, body[0].line)
    return body


def _is_heading(row: _Row, below: list[_Row], width: int) -> bool:
    cells = [cell for cell in row.cells if cell]
    if not cells or _is_text(row):
        return True
    if not _is_value(cells[0]) and len(cells) != width:
        return True
    # pandas heads the columns with their numbers.
    if len(row.cells) > 2 and not row.cells[0] and _counts_up(row.cells[1:]):
        return _counts_up([other.cells[0] for other in below])
    return (
        len(cells) > 2
        and _counts_up(row.cells)
        and bool(below)
        and all(re.search(r"[.,]", " ".join(other.cells)) for other in below)
    )


def _decimal_mark(path: Path, rows: list[_Row], separator: str) -> str:
    """A point or a comma. Where 1,234 could be either 1234 or 1.234, never guess silently."""
    doubtful, whole_numbers = None, False
    for row in rows:
        for cell in filter(_NUMBER.fullmatch, row.cells):
            marks = re.findall(r"[.,]", cell)
            if not marks:
                whole_numbers = True
            elif not _THOUSANDS.fullmatch(cell) or marks[0] != marks[-1]:
                return marks[-1]
            elif len(marks) > 1:
                return "." if marks[0] == "," else ","
            else:
                doubtful = doubtful or (row.line, cell)
    if doubtful:
        line, cell = doubtful
        doubt = (
            f"Line {line} of {path} has {cell}, whose mark could separate thousands or decimals."
        )
        # A program that writes 12 for twelve would not write 1.500 for one and a half.
        if "," in cell or separator == ";" or (whole_numbers and cell.endswith("0")):
            raise InputError(f"{doubt}\nSave it with no thousands separator, or with 4 decimals.")
        if whole_numbers and separator != ",":
            log.warning("%s It is read as a decimal point.", doubt)
    return "."


def _numbers(path: Path, row: _Row, decimal: str) -> Array:
    grouping = "[' .]" if decimal == "," else "[' ,]"
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}({grouping}\d{{3}})+([{decimal}]\d*)?")
    values = np.full(len(row.cells), np.nan)
    for column, cell in enumerate(row.cells):
        text = cell.lower()
        if text in _MISSING:
            continue
        if grouped.fullmatch(text):
            text = re.sub(grouping, "", text)
        try:
            values[column] = float(text.replace(decimal, ".").replace("d", "e"))
        except ValueError:
            raise InputError(
                f"Line {row.line} of {path} has {cell[:30]!r} in column {column + 1}, "
                "where a plain number should be. Correct or remove it."
            ) from None
    return values


def write(path: Path, array: Sliceable, metadata: Metadata) -> None:
    separator = "," if path.suffix.lower() == ".csv" else "\t"
    with path.open("w", encoding="ascii") as file:
        for _, values in pieces(array):
            # Python prints the shortest digits that read back as the same number.
            for row in values.reshape(len(values), -1).tolist():
                file.write(separator.join(map(repr, row)) + "\n")
