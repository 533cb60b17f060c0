"""What the page calls an item: its id, or else the place where its owner finds it."""

from torchcp.data.decoding import BLANKS, read_text
from torchcp.io.collection.items import Items
from torchcp.io.files.delimited import split_rows


def captions(items: Items) -> list[str]:
    """Count rows as a spreadsheet does, lines as an editor does, and an array's rows from 0."""
    if items.named:
        return items.ids
    if not (sheet := items.sheet) or not (sheet.table or sheet.texts):
        return [f"row {name}" for name in items.ids]
    if not (table := sheet.table):
        lines = enumerate(read_text(sheet.path).split("\n"), start=1)
        return [f"line {number}" for number, line in lines if line.strip(BLANKS)]
    if table.worksheet:
        return [f"row {row.line}" for row in table.rows]
    if sheet.path.suffix.lower() not in (".csv", ".tsv") or table.unit != "line":
        return list(map(table.place, range(len(items))))
    split = split_rows(sheet.path, read_text(sheet.path), spaces=False) if sheet.texts else ()
    numbers = {line: number for number, (line, _) in enumerate(split, start=1)}  # Cells span lines.
    return [f"row {numbers.get(row.line, row.line)}" for row in table.rows]
