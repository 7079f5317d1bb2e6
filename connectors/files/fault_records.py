"""COMTRADE (IEEE C37.111) records, as relays and fault recorders write them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kalmon.connectors.files.notes import Notes
from kalmon.connectors.files.source import Source
from kalmon.connectors.files.table import Column, Line, Table
from kalmon.connectors.files.units import find_unit
from kalmon.monitors import KalmonError

_PART = re.compile(rb"(?im)^(?:\xef\xbb\xbf)?--- *file type: *(\w+)[^\n]*\n")
_PHASES = {"A": 1, "B": 2, "C": 3, "L1": 1, "L2": 2, "L3": 3, "R": 1, "S": 2, "T": 3}
_BLOCK = 4096


def sibling(path: Path, suffix: str) -> Path | None:
    """The record's other file, whichever case its extension is in."""
    names = (path.with_suffix(spelling) for spelling in (suffix, suffix.upper(), suffix.title()))
    return next((name for name in names if name.is_file()), None)


def read_comtrade(source: Source, notes: Notes) -> Table:
    import comtrade

    settings, data = _parts(source)
    record = comtrade.Comtrade(
        ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True
    )
    try:
        described = comtrade.Cfg(ignore_warnings=True)
        described.read(settings)
        if described.sample_rates[-1][1] > 100 * len(data):
            raise ValueError("it lists far more samples than its data holds")
        record.read(settings, data.strip(b"\x1a\r\n ") if described.ft.upper() == "ASCII" else data)
    except Exception as error:  # The library lets through whatever a damaged line raises.
        raise KalmonError(
            f"{source.name} is not a sound COMTRADE record ({error}). Export it again."
        ) from None
    # The library leaves zeros where the data ends early.
    count = int(np.flatnonzero(record.time).max(initial=0)) + 1
    if count < record.total_samples:
        notes.say(f"{source.name} lists {record.total_samples:,} samples, but holds {count:,}.")
    columns, series = [Column("time_s")], [record.time]
    rates, ends = np.array(record.cfg.sample_rates).T
    stated = {"nominal_hz": record.frequency} if record.frequency in (50, 60) else {}
    if rates.all() and len(rates) == 1:
        stated["sample_rate_hz"] = float(rates[0])
    elif rates.all():
        columns.append(Column("sample_rate_hz"))
        series.append(rates[np.searchsorted(ends, np.arange(1, count + 1))])
    secondary = False
    for channel, values in zip(record.cfg.analog_channels, record.analog, strict=True):
        scaled = channel.pors.upper() == "S" and channel.primary > 0 and channel.secondary > 0
        secondary |= scaled
        columns.append(Column(channel.name, channel.uu, _alias(channel)))
        series.append(values * (channel.primary / channel.secondary) if scaled else values)
    if secondary:
        notes.say(f"{source.name}: secondary values are scaled to primary ones.")

    def rows() -> Iterator[Line]:
        for start in range(0, count, _BLOCK):
            block = np.column_stack([part[start : min(start + _BLOCK, count)] for part in series])
            yield from enumerate(block.tolist(), start + 1)

    start = record.start_timestamp
    if 1 < start.year < 100:
        start = start.replace(year=start.year + (2000 if start.year < 70 else 1900))
    zone = re.search(r"\n *([-+]?\d+)(?:h(\d\d))? *,.*\n.*,.*\s*$", settings)
    return Table(
        source.name,
        columns,
        rows,
        start=start.isoformat() if start.year > 1 else None,
        zone=f"{int(zone[1]):+03}:{zone[2] or '00'}"
        if zone and record.rev_year == "2013"
        else None,
        values=stated,
    )


def _parts(source: Source) -> tuple[str, bytes]:
    """The configuration's text and the data, from one CFF file or a CFG and its DAT."""
    if _PART.match(source.head):
        with source.open() as file:
            whole = file.read()
        settings = b""
        for part in _PART.finditer(whole):
            if part[1].upper() == b"CFG":
                settings = _PART.split(whole[part.end() :], maxsplit=1)[0]
            elif part[1].upper() == b"DAT":
                return settings.decode(errors="replace").replace("\r", ""), whole[part.end() :]
        raise KalmonError(f"{source.name} has no DAT part. Export it again.")
    path = sibling(source.path, ".dat")
    if path is None:
        raise KalmonError(f"{source.name} needs its .dat file. Put it in the same folder.")
    return "".join(source.lines()), path.read_bytes()


def _alias(channel: Any) -> str:
    unit, phase = find_unit(channel.uu), _PHASES.get(channel.ph.upper())
    if unit and phase and unit.dimension in ("current", "voltage"):
        return f"{unit.dimension}_l{phase}_{'a' if unit.dimension == 'current' else 'v'}"
    return ""
