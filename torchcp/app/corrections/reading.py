"""An edited output read beside the one that was written, which tells what a person changed."""

from pathlib import Path

from torchcp.app.corrections.changes import Changes, find_changes, vouched_names
from torchcp.app.corrections.previous import Output, read_output
from torchcp.io.files.arrays import is_array_file
from torchcp.io.files.limits import explains_memory
from torchcp.io.infer.joining import Keys, Named
from torchcp.io.readers.labels import JoinedRows, Labelling, LabelTable, read_labelling
from torchcp.io.readers.output_names import (
    clusters_and_names,
    follow_clusters,
    names_in_output,
    own_label_column,
    with_own_labels,
)
from torchcp.io.table.classes import as_classes
from torchcp.io.table.results import usual_names
from torchcp.runtime.files import PathLike


@explains_memory
def read_corrections(
    path: PathLike,
    items: Named,
    original: PathLike | None,
    *,
    id_column: str | None = None,
    label_column: str | None = None,
) -> tuple[Labelling, Changes | None]:
    """Read labels, and if they are an edited copy of the output ``original``, the changes too.

    The names that torchcp only guessed are then no labels.
    """
    if original is None or is_array_file(path):
        return read_labelling(path, items, id_column=id_column, label_column=label_column), None
    file = LabelTable.read(path, Keys(items), id_column, label_column)
    if not file.is_output or Path(original).samefile(path):
        return file.labelling(), None
    earlier, rows = read_output(original, items), file.output_rows()
    cells, used = _corrected_names(file, rows, earlier), rows.columns(label_column or "name")
    if not any(earlier.names):
        return Labelling(rows.by_item(as_classes(path, cells)), used), None
    names, column = rows.by_item(cells), own_label_column(rows.table, cells)
    changes = find_changes(earlier.names, names)
    labelled = rows.by_item([""] * len(cells) if column is None else rows.table.column(column))
    vouched = vouched_names(earlier, names, changes.changed, labelled)
    return Labelling(as_classes(path, vouched), used), changes


def _corrected_names(file: LabelTable, rows: JoinedRows, earlier: Output) -> list[str]:
    """Return each row's group by name, following whichever of its cells was corrected."""
    positions = rows.join.positions
    if file.label_column:
        return names_in_output(file.table, file.keys, positions, file.label_column)
    clusters, names = clusters_and_names(file.table)
    before = [str(number) if number >= 0 else "" for number in earlier.clusters[positions]]
    usual = usual_names(before, names)
    # Where the name was changed along with the cluster, it says more: it may be a new one.
    cells = zip(before, clusters, names, strict=True)
    moved = [old not in ("", new) and name == usual.get(old) for old, new, name in cells]
    names, written = follow_clusters(clusters, names, moved), [earlier.names[x] for x in positions]
    return with_own_labels(rows.table, file.keys, positions, names, written)
