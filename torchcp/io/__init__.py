"""Readers of users' files as people save them, and writers in which text stays text.

What is wrong or ambiguous raises a ``ValueError`` that names the file and the line. A guess that
could be wrong gives a warning that names the flag which settles it.
"""

from torchcp.data.pairs import Pairs
from torchcp.io.files.writer import check_table_path, write_table
from torchcp.io.readers.features import Features, read_features
from torchcp.io.readers.labels import Labelling, read_labelling, read_labels
from torchcp.io.readers.pairs import read_answers, read_pairs
from torchcp.io.readers.sheet import Sheet, read_sheet
from torchcp.io.readers.texts import Texts, read_texts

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
    "read_sheet",
    "read_texts",
    "write_table",
]
