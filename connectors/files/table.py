"""What every format is turned into: named columns, and rows that can be read again."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

SAMPLE_ROWS = 500

Line = tuple[int, list[Any]]
"""A row's line number, and its cells: text, numbers, None or JSON values."""
Lines = Callable[[], Iterator[Line]]


@dataclass(frozen=True)
class Column:
    """`unit` is as a row of units gives it; `alias` is what the format says the column holds."""

    name: str
    unit: str = ""
    alias: str = ""


@dataclass
class Table:
    """A file's data, and whatever the file states about it."""

    name: str
    columns: list[Column]
    rows: Lines
    separator: str = ""
    """Empty where the format has numbers of its own."""
    entity: str | None = None
    start: str | None = None
    """The date and time that relative times count from."""
    zone: str | None = None
    values: dict[str, float] = field(default_factory=dict)
    """Fields that hold for every row."""
    no_reading: tuple[float, ...] = ()
    """Numbers that the logger writes in place of a measurement."""
    caution: str = ""

    @cached_property
    def sample(self) -> list[list[Any]]:
        return [cells for _, cells in islice(self.rows(), SAMPLE_ROWS)]

    def examples(self, position: int) -> list[Any]:
        """A column's first cells that are not empty."""
        cells = (row[position] for row in self.sample if position < len(row))
        return [cell for cell in cells if not is_blank(cell)]


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def text_of(cell: Any) -> str:
    """A cell as text; a whole number has no point, since spreadsheets store 12 as 12.0."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell).strip()
