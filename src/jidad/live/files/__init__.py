"""History files: the tables that experimenters keep by hand or in a spreadsheet."""

from jidad.live.files.layout import View
from jidad.live.files.reading import Table, read_file, read_frame, read_subjects
from jidad.live.files.writing import Journal, recording

__all__ = ["Journal", "Table", "View", "read_file", "read_frame", "read_subjects", "recording"]
