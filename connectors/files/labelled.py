"""Files as the history that fitting and scoring take."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kalmon.connectors.files.notes import Notes
from kalmon.connectors.files.options import FileOptions
from kalmon.connectors.files.plan import no_channel
from kalmon.connectors.files.recording import read_files
from kalmon.connectors.files.rows import LINE
from kalmon.monitors import History, KalmonError, Monitor
from kalmon.monitors.fields import fields_of
from kalmon.stream.decoding import Decoder


def read_history(
    monitor: Monitor,
    paths: Sequence[Path],
    options: FileOptions | None = None,
    notes: Notes | None = None,
    new_fields: bool = False,
) -> History:
    """Every column of the files, without the rows that the pipeline would refuse or drop.

    `new_fields` allows files that have none of the monitor's fields, for a fit to find its own.
    """
    decoder, kept, now = Decoder(monitor), [], time.time()
    own = [field.name for field in fields_of(monitor.reading)]
    seen: dict[str, tuple[float, set[bytes]]] = {}
    repeats = 0
    with read_files(monitor, paths, options, notes, labelled=True) as recording:
        for rows, records in recording.batches("Checking"):
            refused = decoder.decode(records, np.full(len(rows), now)).refused
            for place, (row, record) in enumerate(zip(rows, records, strict=True)):
                instant, earlier = seen.get(row["entity"], (None, set()))
                if place in refused:
                    recording.skip(row, refused[place].detail)
                elif instant == row["time"] and record in earlier:
                    repeats += 1
                else:
                    earlier = earlier if instant == row["time"] else set()
                    earlier.add(record)
                    seen[row["entity"]] = row["time"], earlier
                    row.pop(LINE, None)
                    kept.append(row)
        if repeats:
            recording.notes.say(f"{repeats:,} exact repeats are dropped.")
    history = History.from_rows(kept)
    if not new_fields and not any(name in history.columns for name in own):
        raise no_channel(recording.names[0], monitor, recording.columns_found)
    if not kept:
        raise KalmonError(f"{recording.names[0]} has no usable reading. Mend the rows above.")
    return history
