"""The `kalmon` command: a thin layer over the rest."""
