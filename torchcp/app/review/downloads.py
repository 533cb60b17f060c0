"""The bytes that the page fetches: pictures of the items, and exported files."""

import io
import tempfile
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path

from torchcp.app.review.session import Session
from torchcp.app.workflows.clustering.clusters import Clusters
from torchcp.app.workflows.clustering.folders import zipped_folders
from torchcp.encoders.images import read_image

SIDES = {"small": 360, "large": 1200}  # Pixels: twice the size on the page, for dense screens.
EXPORTS: dict[str, Callable[[Clusters, Path], None]] = {
    "groups.xlsx": Clusters.write_table,
    "groups.csv": Clusters.write_table,
    "report.html": Clusters.write_report,
    "model.safetensors": Clusters.save,
}


@lru_cache(maxsize=512)
def picture(path: Path, side: int) -> bytes:
    """Return a JPEG of what the encoder saw, which browsers show whatever the file's format."""
    image, buffer = read_image(path, draft=side), io.BytesIO()
    image.thumbnail((side, side))
    image.save(buffer, "JPEG", quality=88)
    return buffer.getvalue()


def export(session: Session, name: str) -> bytes:
    """Return one of ``EXPORTS``, as ``torchcp cluster`` would write it."""
    with tempfile.TemporaryDirectory() as folder, session.clusters() as clusters:
        EXPORTS[name](clusters, Path(folder, name))
        return Path(folder, name).read_bytes()


def folders(session: Session) -> Iterator[bytes]:
    """Return the pieces of a ZIP file that holds what ``torchcp cluster --folders`` would write."""
    with session.clusters() as clusters:
        return zipped_folders(clusters.collection.items, clusters.item_names)
