"""Finding a table in a user's file, and taking from it the columns that are wanted."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

from randomizer.errors import RefusedError
from randomizer.exchange.decoding import Decoded, decode
from randomizer.exchange.rows import Numbered, Views, by_separator, by_sheet
from randomizer.files import PathLike, read_bytes
from randomizer.inputs.text import fold, listing, quote
from randomizer.protocol.importing import ImportSettings

FILE_BYTES = 2**25
_HEADER_WITHIN = 500
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Upload:
    name: str
    data: bytes

    @classmethod
    def of(cls, file: "PathLike | Upload") -> "Upload":
        if isinstance(file, Upload):
            return file
        return cls(Path(file).name, read_bytes(file, "file", FILE_BYTES))

    @property
    def printable_name(self) -> str:
        """As the ledger has it."""
        return "".join(c if c.isprintable() else "?" for c in self.name)[:255]

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.data).hexdigest()


@dataclass(frozen=True)
class Column:
    """A column that is wanted."""

    what: str
    option: str
    """What the user gives to name it."""
    names: Sequence[Sequence[str]]
    """Its possible headers, in groups. The first group that the file has any of is used."""
    required: bool = True


@dataclass(frozen=True)
class Problem:
    row: int | None
    column: str | None
    message: str

    def __str__(self) -> str:
        place = [f"row {self.row}"] * bool(self.row) + [f"column {quote(self.column)}"] * bool(
            self.column
        )
        return f"{', '.join(place)}: {self.message}" if place else self.message


@dataclass
class Table:
    headers: dict[str, str]
    """The header of each wanted column that was found."""
    rows: list[tuple[int, dict[str, str]]] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """How the file was read, and what in it deserves a second look."""
    decoded: Decoded = field(default_factory=lambda: Decoded(""))
    others: list[str] = field(default_factory=list)
    """The headers of the columns that were not wanted."""

    def problem(self, row: int | None, key: str, message: str) -> None:
        self.problems.append(Problem(row, self.headers.get(key), message))

    def note_rows(self, rows: Sequence[int], what: str) -> None:
        if rows:
            self.notes.append(f"{what}: row {listing(rows)}.")

    def new_text(self, row: int, key: str, cell: str) -> str:
        """Text that will be stored or shown as it stands."""
        if not self.decoded.is_sure(cell):
            message = "The file is not UTF-8. Name its code page, as in --encoding cp1252."
            self.problem(row, key, f"{quote(cell)} could be read in several ways. {message}")
        return cell


def read_table(
    upload: Upload,
    columns: Mapping[str, Column],
    settings: ImportSettings,
    words: Iterable[str] = (),
) -> Table:
    """`words` are ones that the file is likely to hold; they tell its code page."""
    filters = {f"where {name}": value for name, value in settings.where.items()}
    columns = {
        **columns,
        **{f"where {n}": Column("filter", "--where", [[n]]) for n in settings.where},
    }
    decoded = Decoded("")
    if upload.data.startswith(_WORKBOOKS):
        views = by_sheet(upload.data, upload.name, settings.sheet)
    else:
        names = (name for column in columns.values() for name in chain(*column.names))
        decoded = decode(
            upload.data, upload.name, settings.encoding, chain(names, filters.values(), words)
        )
        views = by_separator(decoded.text, upload.name)
    view, header, places, rows = _find_header(upload.name, views, columns, not decoded.text)
    table = Table({key: header[found[0]] for key, found in places.items()}, decoded=decoded)
    taken = set(chain(*places.values()))
    table.others = [name for place, name in enumerate(header) if name and place not in taken]
    sheet = "" if decoded.text else f" of the sheet {quote(view)}"
    used = ", ".join(f"{quote(name)} as {columns[key].what}" for key, name in table.headers.items())
    table.notes.append(f"Columns{sheet}: {used}.")
    _take_rows(table, len(header), rows, places, columns)
    for key, value in filters.items():
        _keep_rows(table, key, value)
    return table


def _take_rows(
    table: Table,
    width: int,
    rows: Numbered,
    places: Mapping[str, list[int]],
    columns: Mapping[str, Column],
) -> None:
    short, joined, number = [], [], 0
    for number, cells in rows:
        if any(cell.strip() for cell in cells[width:]):
            message = "It has more cells than the header. A separator in a value needs quotes."
            table.problems.append(Problem(number, None, message))
        elif (values := _values(table, number, cells, places, columns)) != table.headers:
            if any(values.values()):
                table.rows.append((number, values))
            if any(cells) and len(cells) < width:
                short.append(number)
            if any(
                "\n" in cell and len(re.findall("[,;\t|]", cell)) >= width - 1 for cell in cells
            ):
                joined.append(number)
    text = table.decoded.text
    if number in short[-1:] and text and not text.endswith(("\n", "\r")):
        message = (
            "The file ends in the middle of this row, so it may be cut short. Export it again."
        )
        table.problems.append(Problem(number, None, message))
    table.note_rows(short, "Fewer cells than the header, taken as blank at the end")
    table.note_rows(
        joined * bool(text), "A quoted cell spans lines that look like rows; check its quotes"
    )


def _keep_rows(table: Table, key: str, value: str) -> None:
    kept = [row for row in table.rows if same_code(row[1][key]) == same_code(value)]
    if table.rows and not kept:
        seen = listing(dict.fromkeys(values[key] for _, values in table.rows))
        table.problem(None, key, f"No row has {quote(value)}. The file has {seen}.")
    table.notes.append(f"Rows left out by that filter: {len(table.rows) - len(kept):,}.")
    table.rows = kept


def _values(
    table: Table,
    number: int,
    cells: list[str],
    places: Mapping[str, list[int]],
    columns: Mapping[str, Column],
) -> dict[str, str]:
    values = {}
    for key, found in places.items():
        seen = {_trimmed(cells[place]) if place < len(cells) else "" for place in found}
        if len(seen) > 1:
            choices = " or ".join(f"'#{place + 1}'" for place in found)
            message = (
                f"Columns with this header differ. Choose with {columns[key].option} {choices}."
            )
            table.problem(number, key, message)
        values[key] = seen.pop() if len(seen) == 1 else ""
    return values


def _trimmed(cell: str) -> str:
    """Without the spaces, invisible marks and ="…" that spreadsheets leave around a value."""
    cell = (
        unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b\u200e\u200f\u2060").strip()
    )
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def same_code(cell: str) -> str:
    """The form in which codes are compared, so that 1, 1.0 and 1,00 are one code."""
    text = " ".join(fold(cell).replace("−", "-").split())
    if re.fullmatch(r"-?[0-9](\.[0-9]+)?e\+0[0-9]", text):
        text = repr(float(text))
    whole = re.fullmatch(r"\+?(-?[0-9]+)([.,]0{1,2}|\.0{4,})?", text)
    return whole[1] if whole else text


def _plain(header: str) -> str:
    return re.sub(r"[\W_]+", "", fold(header))


def _places(header: list[str], column: Column) -> list[int]:
    for names in column.names:
        if names and (number := re.fullmatch("#([1-9][0-9]{0,4})", names[0])):
            return [int(number[1]) - 1] if int(number[1]) <= len(header) else []
        # A name that the user gave counts to the letter first; plain names count all alike.
        for form in (str, fold, _plain) if len(names) == 1 else (_plain,):
            wanted = set(map(form, names)) - {""}
            if found := [place for place, cell in enumerate(header) if form(cell) in wanted]:
                return found
    return []


def _find_header(
    name: str, views: Views, columns: Mapping[str, Column], sheets: bool
) -> tuple[str, list[str], dict[str, list[int]], Numbered]:
    """The header is the first row that has every required column."""
    required = [column for column in columns.values() if column.required]
    nearest, fits = (0, 0, [""], required), {}
    for label, view in views.items():
        for _, cells in islice(rows := view(), _HEADER_WITHIN):
            header = [_trimmed(cell) for cell in cells]
            lacking = [column for column in required if not _places(header, column)]
            if not lacking:
                fits[label] = (header, rows)
                break
            score = (-len(lacking), sum(map(bool, header)))
            if nearest[1] == 0 or score > nearest[:2]:
                nearest = (*score, header, lacking)
        if fits and not sheets:
            break
    if not nearest[1] and not fits:
        raise RefusedError(f"{name} is empty.")
    if not fits:
        asked = map(_asking_for, nearest[3])
        known = listing(filter(None, nearest[2]))
        raise RefusedError(
            f"{name} has no column for: {'; '.join(asked)}. Its columns seem to be {known}."
        )
    if len(fits) > 1:
        raise RefusedError(f"Several sheets of {name} fit: {listing(fits)}. Choose with --sheet.")
    label, (header, rows) = fits.popitem()
    places = {key: found for key, column in columns.items() if (found := _places(header, column))}
    for key, found in places.items():
        if len({_plain(header[place]) for place in found}) > 1:
            raise RefusedError(
                f"Several columns of {name} could be the {columns[key].what}: "
                f"{listing(header[place] for place in found)}. Choose with {columns[key].option}."
            )
    return label, header, places, rows


def _asking_for(column: Column) -> str:
    given = f"there is no {quote(column.names[0][0])}; " if len(column.names[0]) == 1 else ""
    return f"{column.what} ({given}name it with {column.option})"
