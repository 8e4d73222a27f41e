"""Find a text file's encoding, and from its first lines the separator and the header row."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import chardet

from subcure_spark.errors import InputError
from subcure_spark.io.read.cells.spellings import STATA_GAPS, USUAL_GAPS
from subcure_spark.io.read.cells.strings import SPACES
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.read_options import ReadOptions

HEAD_LINES = 200
_SEPARATORS = "\t;,| "  # on a tie the first wins, since commas also occur inside values
_NUMBER = re.compile(r"[-+]?[\d.,]+")

_ID_NAME = re.compile(
    r"(?i:id$|^id|key|index|^n[or]\.?$|num|row|case|name|code|obs|subject|person|user|date|time|year)"
)
_NO_HEADINGS = (*USUAL_GAPS, *STATA_GAPS, "none", "inf", "-inf", "-")
MOST_SUBHEADINGS = 2
FEWEST_DATA_ROWS = 5  # that show which columns hold numbers

Row = Sequence[str]
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_CODE_PAGES = (*(f"cp{page}" for page in range(1250, 1258)), "mac-roman", "cp932", "gb18030", "cp949")


@dataclass(frozen=True)
class TextLayout:
    separator: str
    header: tuple[str, ...]
    skipped: int  # lines above the header
    start: int  # lines above the first row
    padded: bool = False  # spaces stand between a separator and a quote
    escaped: bool = False  # a quote inside quotes is written \"
    subheadings: int = 0  # rows between the header and the data

    @property
    def facts(self) -> dict[str, object]:
        return {"separator": self.separator, "skipped_lines": self.skipped} | subheading_facts(self.subheadings)


def subheading_facts(count: int) -> dict[str, object]:
    return {"subheadings": count} if count else {}


def clean_name(name: str) -> str:
    return " ".join(name.strip(SPACES).splitlines())


def _filled(row: Row) -> int:
    return sum(bool(cell.strip(SPACES)) for cell in row)


def _usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of fields. Later rows weigh more, since titles and notes come first."""
    weights: Counter[int] = Counter()
    for number, row in enumerate(rows, 1):
        weights[len(row)] += number if _filled(row) > 1 else 0
    return max(weights, key=lambda width: (weights[width], width), default=0)


def header_index(rows: Sequence[Row], needs: ColumnRoles) -> int:
    """The row with most of the names that the user typed, or else the first one that is about full."""
    filled = [_filled(row) for row in rows]
    counts = sorted(count for count in filled if count > 1) or [1]
    usual = counts[len(counts) * 3 // 4]
    first_full = next((i for i, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2))), 0)
    best, best_score = first_full, (0, 0)
    for i, row in enumerate(rows):
        found = needs.found_in(row)
        is_plausible = found > 1 or (found and 2 * filled[i] > usual and i <= first_full + 2)
        if is_plausible and (found, filled[i]) > best_score:
            best, best_score = i, (found, filled[i])
        if best_score[0] == len(needs.names) and i >= first_full:
            break
    return best


def subheadings(header: Row, body: Sequence[Row]) -> int:
    """How many rows below the header describe the columns, as the question texts of a survey's export do.

    Such a row has words in every column whose other cells are numbers.
    """
    for count, row in enumerate(body[:MOST_SUBHEADINGS], 1):
        if _filled(row) and all(cell.startswith('{"ImportId"') for cell in row if cell):  # Qualtrics ends with this
            return count
    for count in range(min(MOST_SUBHEADINGS, len(body) - FEWEST_DATA_ROWS), 0, -1):
        columns = [
            [row[i].strip(SPACES) if i < len(row) else "" for row in body] for i, name in enumerate(header) if name
        ]
        present = [[cell for cell in column[count:] if cell.lower() not in USUAL_GAPS] for column in columns]
        tops = [
            c[:count] for c, cells in zip(columns, present, strict=True) if cells and all(map(_NUMBER.fullmatch, cells))
        ]
        rows = [row for row in zip(*tops, strict=True) if all(map(_is_heading, row))]
        if len(tops) > 1 and len(rows) == count and all(len(set(row)) > 1 or row[0] == "Response" for row in rows):
            return count
    return 0


def _is_heading(cell: str) -> bool:
    return not re.match(r"[-+<>(#$€£.]*\d|#", cell) and cell.lower() not in _NO_HEADINGS


def _are_row_names(values: Sequence[str], header: Row, quoted: bool) -> bool:
    """R gives its row names no heading. Without its quotes, they could be an id beside a last column without one."""
    are_counted = all(map(str.isdecimal, values)) and all(len(value) < 19 for value in values)
    in_order = are_counted and all(int(a) < int(b) for a, b in pairwise(values))
    likely = (
        (in_order or not any(map(_NUMBER.fullmatch, values))) and not _ID_NAME.search(header[0]) and len(values) > 2
    )
    return len(set(values)) == len(values) and (quoted or likely)


def check_header(header: Row, needs: ColumnRoles, file: str) -> None:
    numeric = sum(bool(_NUMBER.fullmatch(name)) for name in header)
    if numeric and 2 * numeric >= _filled(header) and needs.names and not needs.found_in(header):
        raise InputError(
            f"{file!r} seems to have no column names, because its first row holds numbers. "
            "Add a row of names, or pass --skip-lines to say how many lines stand above it."
        )


def _records(lines: Sequence[str], separator: str, escaped: bool) -> tuple[list[Row], list[int]]:
    """The rows, and the number of lines above each row and after the last."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, escapechar="\\" if escaped else None)
    rows: list[Row] = []
    above = [0]
    try:
        for row in reader:
            rows.append(row)
            above.append(reader.line_num)
    except csv.Error:
        pass  # the full parse reports it, with its line
    return rows, above


def _quoting_faults(lines: Sequence[str], separator: str, escape: str | None) -> int:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, escapechar=escape, strict=True)
    faults = 0
    while True:
        try:
            if next(reader, None) is None:
                return faults
        except csv.Error:
            faults += 1


def unpadded(text: bytes, separator: str, escaped: bool) -> bytes:
    """Without the spaces between a separator and a quote that opens a cell."""
    quoted = rb'"(?:[^"\\]|\\.)*"' if escaped else rb'"[^"]*"'
    return re.sub(rb'(%s)|(?<=%s) +(?=")' % (quoted, re.escape(separator.encode())), rb"\1", text)


def _candidate(
    lines: Sequence[str], first: int, separator: str, options: ReadOptions, needs: ColumnRoles
) -> tuple[tuple[float, ...], TextLayout]:
    """The layout under one separator, and how well it fits."""
    escaped = any('\\"' in line for line in lines) and (
        _quoting_faults(lines, separator, "\\") < _quoting_faults(lines, separator, None)
    )
    rows, above = _records(lines, separator, escaped)
    if not rows:
        return (0, 0, 0), TextLayout(separator, (), first, first)
    index = header_index(rows, needs)
    if options.skip_lines is not None:
        index = next((i for i, row in enumerate(rows) if _filled(row)), 0)
    header = [clean_name(name) for name in rows[index]]
    body = [row for row in rows[index + 1 :] if _filled(row)]
    width = _usual_width(body) or len(header)
    full = [row for row in body if len(row) == width]
    if width == len(header) + 1 and len(full) >= len(body) - 1:
        if not any(row[-1].strip() for row in full):
            header.append("")
        elif header and _are_row_names([row[0] for row in full], header, lines[above[index]].startswith('"')):
            header.insert(0, "")
    while len(header) > width and not header[-1]:
        header.pop()
    agreement = sum(len(row) == len(header) for row in body) / len(body) if body else 1
    head = "".join(lines).encode()
    padded = separator != " " and unpadded(head, separator, escaped) != head
    extra = subheadings(header, rows[index + 1 :])
    start = first + above[index + 1 + extra]
    layout = TextLayout(separator, tuple(header), first + above[index], start, padded, escaped, extra)
    found = needs.found_in(header)
    splits = len(header) > 1 and (separator != " " or found > 1 or options.separator == " ")
    return ((found, round(agreement, 1), len(header)) if splits else (0, 0, 0)), layout


def layout_of(head: Sequence[str], options: ReadOptions, needs: ColumnRoles, file: str) -> TextLayout:
    """`head` holds the file's first lines, each with a line end."""
    first = options.skip_lines or 0
    separators = options.separator or _SEPARATORS
    if head and (hint := re.fullmatch(r'"?sep=([\t -~])"?\s*', head[0])):
        first, separators = max(first, 1), options.separator or hint[1]
    lines = [line.replace("\0", "") for line in head[first:]]
    if not any(line.strip(SPACES) for line in lines):
        below = f" below line {first}" if first else ""
        raise InputError(f"{file!r} is empty{below}. Export the table again.")
    candidates = []
    for separator in separators:
        if separator == separators[0] or any(separator in line for line in lines):
            candidates.append(_candidate(lines, first, separator, options, needs))
    score, layout = max(candidates, key=lambda candidate: candidate[0])
    if not any(score):
        raise InputError(
            f"{file!r} does not split into columns. "
            "If it is a table, pass --separator with the character between its fields."
        )
    check_header(layout.header, needs, file)
    return layout


def encoding_of(data: bytes, given: str | None = None) -> str | None:
    """Python's name for it. None for bytes that are no text."""
    name = given or chardet.detect(data, max_bytes=len(data) or 1, include_encodings=_UNICODE + _CODE_PAGES)["encoding"]
    return name and codecs.lookup(name).name.removesuffix("-sig").replace("ascii", "utf-8")


def to_utf8(data: bytes, given: str | None, file: str) -> tuple[bytes, str]:
    """The file in UTF-8 without a byte-order mark, and the encoding that it had."""
    if (encoding := encoding_of(data, given)) is None:
        raise InputError(f"{file!r} does not seem to be text. If it is, pass --encoding.")
    try:
        text = data.decode(encoding)
        return (data if encoding == "utf-8" else text.encode()).removeprefix(codecs.BOM_UTF8), encoding
    except UnicodeDecodeError as problem:
        line = len(re.split("\r\n|\r|\n", data[: problem.start].decode(encoding, "replace")))
        raise InputError(
            f"Line {line:,} of {file!r} has the byte 0x{data[problem.start]:02X}, which is not valid in the "
            f"encoding {encoding}. The file may mix encodings. Save it again as UTF-8, or pass --encoding."
        ) from None
    except UnicodeError as problem:
        raise InputError(f"{file!r} is not in the encoding {encoding}: {problem}. Check --encoding.") from None
