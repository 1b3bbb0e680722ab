"""A report's content, apart from how it is rendered. Every string in it is plain text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Text:
    text: str
    style: str = "body"
    """body, note, warning or heading."""
    kind: str = field(default="text", init=False)


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    """Empty for a list of names and values."""
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    """How many columns, from the left, hold words. The rest hold numbers."""
    kind: str = field(default="table", init=False)


def table_of(caption: str, columns: Mapping[str, Sequence[str]]) -> Table:
    return Table(caption, [*columns], [*zip(*columns.values(), strict=True)])


@dataclass(frozen=True)
class Figure:
    caption: str
    svg: str
    """Drawn by `plots`, which escapes its text."""
    kind: str = field(default="figure", init=False)


@dataclass(frozen=True)
class Verdict:
    topic: str
    answer: str
    label: Literal["ACTION", "NOTE", "OK"]
    """It is printed, so that nothing depends on colour."""
    detail: str
    kind: str = field(default="verdict", init=False)


Block = Text | Table | Figure | Verdict


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]
    new_page: bool = False


@dataclass(frozen=True)
class Document:
    title: str
    banner: str
    """What kind of document this is; it heads every page."""
    dateline: str
    sections: Sequence[Section]
