"""The one way in which a script prints a table."""

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence


def print_table(header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """Print Markdown, each row as soon as it is known."""
    print("\n|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    for row in rows:
        cells = (cell if isinstance(cell, str) else f"{cell:.3f}" for cell in row)
        print("|", " | ".join(cells), "|", flush=True)


def print_chosen(tables: Mapping[str, Callable[[], None]], description: str | None) -> None:
    """Print the tables that ``--tables`` names on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    for name in parser.parse_args().tables:
        tables[name]()
