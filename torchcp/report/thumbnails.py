"""Small square pictures, and a sheet of them."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from PIL import Image, ImageOps

from torchcp.encoders.images import read_image, to_rgb
from torchcp.report.axes import new_axes, plain_text
from torchcp.runtime.errors import check_count
from torchcp.runtime.files import PathLike

_SIDE, _GAP = 128, 6


def thumbnail(image: PathLike | Image.Image, side: int) -> Image.Image:
    """Return the upright middle square of an image."""
    picture = to_rgb(image) if isinstance(image, Image.Image) else read_image(image)
    picture = picture.reduce(max(min(picture.size) // (3 * side), 1))
    return ImageOps.fit(picture, (side, side))


def plot_images(
    rows: Mapping[object, Sequence[PathLike | Image.Image]],
    *,
    columns: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Draw named rows of thumbnails, such as each cluster's members or each query's hits.

    Args:
        rows: Each row's name, and its images as paths or PIL images.
        columns: The most images of a row that are drawn.
        ax: The axes to draw on; by default, those of a new figure.

    Example:
        >>> ax = plot_images({"red": [Image.new("RGB", (64, 64), "red")]})
        >>> ax.get_yticklabels()[0].get_text()
        'red'
    """
    check_count("columns", columns)
    if not (columns := min(columns, max(map(len, rows.values()), default=0))):
        raise ValueError("rows holds no images.")
    step = _SIDE + _GAP
    sheet = Image.new("RGB", (columns * step, len(rows) * step), "white")
    for top, images in enumerate(rows.values()):
        for left, image in enumerate(images[:columns]):
            sheet.paste(thumbnail(image, _SIDE), (left * step, top * step))
    ax = ax or new_axes(1.5 + 0.9 * columns, 0.9 * len(rows))
    ax.imshow(sheet)
    ax.set_xticks([])
    ax.set_yticks([top * step + _SIDE / 2 for top in range(len(rows))], map(plain_text, rows))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax
