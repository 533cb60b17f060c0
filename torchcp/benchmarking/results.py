"""A benchmark's figures as data, and as a table for a terminal, Markdown or LaTeX."""

import re
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from statistics import mean, stdev
from typing import Any

from torchcp.benchmarking.scoring import Column, key_of
from torchcp.retrieval.precision_recall import RECALLS
from torchcp.runtime.files import PathLike, atomic_write

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}


@dataclass(eq=False, repr=False)
class Results:
    """What :func:`torchcp.benchmark` returns. Print it, or :meth:`save` it.

    Attributes:
        runs: For each method, the figures of each run, by measure and way of searching.
        curves: For each method and way, the first run's precision at recall 0, 0.01, …, 1.
        left_out: The baselines that would have taken too long, and were not asked for by name.
        settings: For each row of the retriever, what its folds chose in the first run.
    """

    runs: dict[str, list[dict[Column, float]]] = field(default_factory=dict)
    curves: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __getitem__(self, method: str) -> dict[str, Any]:
        """Return ``method``, the number of ``runs``, and each mean with its deviation.

        The keys are such as ``map_at_50_image_to_text``, and the same with ``_std``. That is the
        sample standard deviation, or ``None`` after one run.
        """
        row: dict[str, Any] = {"method": method, "runs": len(self.runs[method])}
        for column in self._columns:
            key = key_of(column)
            row[key], row[f"{key}_std"] = self._summary(method, column)
        return row

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The same for every method, as ``pandas.DataFrame`` takes it."""
        return [self[method] for method in self.runs]

    def save(self, path: PathLike) -> None:
        """Write ``.md``, ``.tex``, or :attr:`rows` as a table such as ``.csv``, atomically."""
        from torchcp.io import write_table

        if Path(path).suffix.lower() not in (".md", ".tex"):
            write_table(path, list(self.rows[0]), (list(row.values()) for row in self.rows))
            return
        text = self.to_latex() if Path(path).suffix.lower() == ".tex" else self.to_markdown()
        with atomic_write(path) as scratch:
            scratch.write_text(text, encoding="utf-8", errors="backslashreplace")

    def save_curves(self, path: PathLike) -> None:
        """Write a table of ``method``, ``way``, ``recall`` and ``precision``."""
        from torchcp.io import write_table

        rows = (
            (method, way, recall, precision)
            for method, ways in self.curves.items()
            for way, precisions in ways.items()
            for recall, precision in zip(RECALLS, precisions, strict=True)
        )
        write_table(path, ["method", "way", "recall", "precision"], rows)

    def to_markdown(self) -> str:
        """Return a table with a row for each method."""
        header = ["Method", *(f"{measure}, {_words(way)}" for measure, way in self._columns)]
        rows = [list(map(_markdown, header)), ["---", *["---:"] * len(self._columns)]]
        rows += [[_markdown(x), *self._cells(x, self._columns, " ± ")] for x in self.runs]
        return "".join(f"| {' | '.join(row)} |\n" for row in rows)

    def to_latex(self) -> str:
        """Return a ``tabular`` for the package booktabs."""
        spans = [rf"\multicolumn{{{len(each)}}}{{c}}{{{name}}}" for name, each in self._measures]
        heads = [["", *spans], ["Method", *(_latex(_words(way)) for _, way in self._columns)]]
        rows = [[_latex(x), *self._cells(x, self._columns, r" $\pm$ ")] for x in self.runs]
        head, body = ("".join(" & ".join(x) + " \\\\\n" for x in each) for each in (heads, rows))
        start = rf"\begin{{tabular}}{{l{'c' * len(self._columns)}}}"
        return f"{start}\n\\toprule\n{head}\\midrule\n{body}\\bottomrule\n\\end{{tabular}}\n"

    def __repr__(self) -> str:
        blocks = []
        for measure, columns in self._measures:
            rows = [[measure, *(_words(way) for _, way in columns)]]
            rows += [[_one_line(x), *self._cells(x, columns, " ± ")] for x in self.runs]
            widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
            blocks.append("\n".join("  ".join(map(str.ljust, x, widths)).rstrip() for x in rows))
        return "\n\n".join(blocks)

    @property
    def _columns(self) -> list[Column]:
        fullest_first = sorted((runs[0] for runs in self.runs.values()), key=len, reverse=True)
        columns = list(dict.fromkeys(column for run in fullest_first for column in run))
        measures = [measure for measure, _ in columns]
        return sorted(columns, key=lambda column: measures.index(column[0]))

    @property
    def _measures(self) -> list[tuple[str, list[Column]]]:
        return [(name, list(each)) for name, each in groupby(self._columns, lambda x: x[0])]

    def _summary(self, method: str, column: Column) -> tuple[float | None, float | None]:
        values = [run[column] for run in self.runs[method] if column in run]
        return mean(values) if values else None, stdev(values) if len(values) > 1 else None

    def _cells(self, method: str, columns: list[Column], sign: str) -> list[str]:
        summaries = (self._summary(method, column) for column in columns)
        return [sign.join(f"{x:.3f}" for x in each if x is not None) or "-" for each in summaries]


def _words(way: str) -> str:
    return way.replace("_to_", " to ")


def _one_line(text: str) -> str:
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", text)


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$~!]", r"\\\g<0>", _one_line(text))


def _latex(text: str) -> str:
    return re.sub(r"[\\~^<>|\[*&%$#_{}]", lambda x: _LATEX.get(x[0], "\\" + x[0]), _one_line(text))
