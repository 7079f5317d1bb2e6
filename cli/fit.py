"""`kalmon fit`: learn a model from the user's files."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kalmon.cli.common import Config, MonitorName, load_settings
from kalmon.cli.file_flags import Files, reads_files, reporting

if TYPE_CHECKING:
    from kalmon.connectors.files import FileOptions


@reads_files
def fit(
    name: MonitorName,
    files: Files,
    options: "FileOptions",
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The model file to write")],
    model: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="The kind of model to fit")
    ] = None,
    note: Annotated[
        str | None, typer.Option(metavar="TEXT", help="What it was fitted on, kept in the file")
    ] = None,
    config: Config = None,
) -> None:
    """Learn a model from labelled files."""
    from kalmon.connectors.files import read_history
    from kalmon.connectors.files.writers import check_destination, writing
    from kalmon.monitors import KalmonError

    monitor = load_settings(config).monitor(name, model)
    if str(out) == "-":
        raise KalmonError("A model cannot go to standard output. Give --out a file's name.")
    check_destination(out, files)
    with reporting() as notes:
        history = read_history(monitor, files, options, notes, new_fields=True)
        fitted = monitor.fit(history, partial(notes.progress, "Fitting"))
        if note is not None:
            fitted = fitted.model_copy(update={"note": note})
        with writing(out):
            fitted.write(out)
        notes.say(
            f"Wrote {out}: {fitted.kind}, from {len(history):,} readings of "
            f"{len(set(history.entity)):,} entities. Use it with --model, or as "
            f"monitors.{name}.model in the settings; judge it with `kalmon score --folds 5`."
        )
