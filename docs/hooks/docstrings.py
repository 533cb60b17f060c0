"""Docstrings, which are written for ``help()``, in the Markdown that mkdocstrings expects."""

import re
from typing import Any

import griffe

ROLE = re.compile(r":(?:class|func|meth|attr|mod):(?=`)")
# Only under the plural does griffe take `>>>` for a doctest.
EXAMPLE = re.compile(r"^Example:$", re.MULTILINE)


class AsMarkdown(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = EXAMPLE.sub("Examples:", ROLE.sub("", obj.docstring.value))
