"""Readers of users' files as people save them, and writers in which text stays text.

What is wrong or ambiguous raises a ``ValueError`` that names the file and the line. A guess that
could be wrong gives a warning that names the flag which settles it.
"""

from torchcp.formats.io.writer import check_table_path, write_table
from torchcp.formats.readers.details import write_details
from torchcp.formats.readers.features import Features, read_features
from torchcp.formats.readers.labels import Labelling, read_labelling, read_labels
from torchcp.formats.readers.pairs import Pairs, read_answers, read_pairs
from torchcp.formats.readers.previous import read_previous
from torchcp.formats.readers.sheet import Sheet, read_sheet
from torchcp.formats.readers.texts import Texts, read_texts

__all__ = [
    "Features",
    "Labelling",
    "Pairs",
    "Sheet",
    "Texts",
    "check_table_path",
    "read_answers",
    "read_features",
    "read_labelling",
    "read_labels",
    "read_pairs",
    "read_previous",
    "read_sheet",
    "read_texts",
    "write_details",
    "write_table",
]
