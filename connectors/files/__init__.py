"""Readings from the files that devices, agencies and spreadsheets write."""

from kalmon.connectors.files.labelled import read_history
from kalmon.connectors.files.notes import Notes
from kalmon.connectors.files.options import FileOptions
from kalmon.connectors.files.recording import read_files

__all__ = ["FileOptions", "Notes", "read_files", "read_history"]
