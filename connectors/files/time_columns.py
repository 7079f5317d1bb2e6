"""Find the columns that say when each row was measured."""

import re
from collections.abc import Mapping
from typing import Literal

from kalmon.connectors.files import vocabulary
from kalmon.connectors.files.dates import is_day, split_stamp
from kalmon.connectors.files.names import rank_among, spellings, squash
from kalmon.connectors.files.notes import listed, quoted
from kalmon.connectors.files.table import Column, Table, text_of
from kalmon.monitors import KalmonError

Kind = Literal["instant", "day", "clock", "number", "other"]

EARLIEST_UNIX_S = 1e8
"""Smaller numbers (before March 1973) count from the start of a recording."""
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def kind_of(table: Table, position: int, lenient: bool = True) -> Kind:
    """What most of a column's first cells hold; if `lenient`, most of those that are readable."""
    kinds = [_kind(text_of(cell)) for cell in table.examples(position)[:25]]
    if lenient:
        kinds = [kind for kind in kinds if kind != "other"]
    # Spreadsheets leave out the time of day at midnight.
    if "instant" in kinds:
        kinds = ["instant" if kind == "day" else kind for kind in kinds]
    return max(kinds, key=lambda kind: (kinds.count(kind), kind != "other"), default="other")


def _kind(text: str) -> Kind:
    if NUMBER.fullmatch(text):
        return "number"
    try:
        stamp = split_stamp(text)
    except ValueError:
        return "other"
    if not stamp.day:
        return "clock"
    if not is_day(stamp.day):
        return "other"
    return "day" if stamp.seconds is None else "instant"


def find_time_columns(table: Table, taken: set[int], waveform: bool) -> list[int]:
    """One column, a date and a time of day, or a year, month, day and so on. Empty if none."""
    free = [at for at, c in enumerate(table.columns) if at not in taken and not _is_measure(c)]
    names = {squash(table.columns[at].name): at for at in reversed(free)}
    ranks = {at: rank_among(table.columns[at], vocabulary.TIMES) for at in free}
    kinds = {at: kind_of(table, at) for at, rank in ranks.items() if rank is not None}

    def best(*wanted: Kind, among: Mapping[int, Kind] = kinds) -> list[int]:
        found = [at for at, kind in among.items() if kind in wanted]
        first = min((ranks[at] or 0 for at in found), default=0)
        found = [at for at in found if (ranks[at] or 0) == first]
        if len({tuple(map(str, table.examples(at))) for at in found}) > 1:
            raise _undecided(table, found)
        return found[:1]

    if waveform and "times" in names:
        return [names["times"]]
    if waveform and (elapsed := best("number")):
        return elapsed
    if kinds.get(names.get("time", -1)) in ("instant", "day"):
        return [names["time"]]
    unix = {at: kind for at, kind in kinds.items() if kind == "number" and _is_unix(table, at)}
    if instant := best("number", among=unix) or best("instant"):
        # Spreadsheets give a date the time 00:00, and the real one is then in its own column.
        midnight = not unix and all(_at_midnight(cell) for cell in table.examples(instant[0]))
        return instant + (best("clock") if midnight else [])
    if all(part in names for part in vocabulary.CALENDAR[:3]):
        parts = [names.get(part) for part in (*vocabulary.CALENDAR, "")]
        found = [at for at in parts[: parts.index(None)] if at is not None]
        return found + (best("clock") if len(found) == 3 else [])
    if (year := names.get("year", names.get("fiscalyear"))) is not None and "quarter" in names:
        return best("day") or [year, names["quarter"]]
    if (day := best("day")) and "time" in names and not best("clock"):
        raise _undecided(table, [*day, names["time"]])
    if found := day + best("clock") or best("number"):
        return found
    # In another language only the cells show which column it is.
    shown = {at: kind_of(table, at, lenient=False) for at in free}
    found = best("instant", among=shown) or best("day", among=shown) + best("clock", among=shown)
    return found or ([names["time"]] if "time" in names else [])


def _is_measure(column: Column) -> bool:
    """`T (deg C)` is not a time."""
    unit = spellings(column)[0].unit
    return unit is not None and unit.dimension == "temperature"


def _is_unix(table: Table, position: int) -> bool:
    return bool(re.fullmatch(r"\d{10}(\d{3})*([.,]\d*)?", text_of(table.examples(position)[0])))


def _at_midnight(cell: object) -> bool:
    try:
        return not split_stamp(text_of(cell)).seconds
    except ValueError:
        return True


def _undecided(table: Table, positions: list[int]) -> KalmonError:
    names = [table.columns[at].name for at in positions]
    return KalmonError(
        f"{table.name}: the time may be in any of {listed(names)}. "
        f"Choose with --map time={quoted(names[0])}."
    )
