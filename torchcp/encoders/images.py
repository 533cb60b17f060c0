"""Finding and reading images as people have them."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from torchcp.runtime.extras import import_extra
from torchcp.runtime.files import PathLike

MAX_PIXELS = 150_000_000
MAX_ASPECT = 200  # Encoders scale the short side up, so a thin strip would fill the memory.

# Pillow also opens PostScript, by running Ghostscript, and much that is no photograph.
_FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "HEIF", "JPEG2000", "PPM")
_SUFFIXES = {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp", ".gif", ".bmp", ".tif", ".tiff"),
    *(".avif", ".heic", ".heif", ".jp2", ".ppm", ".pgm", ".pbm"),
}
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
_HOUSEKEEPING = (".", "__MACOSX", "@eaDir")


class UnreadableImageError(ValueError):
    """A file that is missing, damaged, too large or no image."""

    def __init__(self, path: PathLike, reason: str) -> None:
        super().__init__(path, reason)
        self.path, self.reason = path, reason

    def __str__(self) -> str:
        return f"Cannot read the image {self.path}: {self.reason}."


def read_image(path: PathLike, *, draft: int | None = None) -> Image.Image:
    """Return the upright RGB picture in a file, whatever its extension says.

    Transparent parts are laid on white, 16-bit values are scaled to 8 bits, and an animation gives
    its first frame.

    Args:
        path: The file.
        draft: Let a JPEG be decoded at a fraction of its size, which is much quicker, as long as
            both sides keep this many pixels.

    Raises:
        ValueError: The file is missing, damaged or no image, has more than 150 million pixels, or
            is more than 200 times as long as it is wide. Sizes are checked before decoding.

    Example:
        ```python
        width, height = read_image("photos/dog.heic").size
        ```
    """
    if not Path(path).is_file():
        raise UnreadableImageError(path, "there is no such file")
    try:
        with _open(path) as image:
            _check_size(*image.size)
            if draft:
                image.draft(None, (draft, draft))
            image.load()
            return to_rgb(image)
    except Image.UnidentifiedImageError as error:
        raise UnreadableImageError(path, "it is in no known image format") from error
    except MemoryError as error:
        raise MemoryError(f"There is too little memory to decode the image {path}.") from error
    except Exception as error:  # Pillow's decoders have no one exception for a damaged file.
        raise UnreadableImageError(path, str(error).rstrip(".")) from error


def to_rgb(image: Image.Image) -> Image.Image:
    """Return an upright RGB copy of an image in any mode."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        image = _to_eight_bits(image)
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def list_images(folder: PathLike) -> list[str]:
    """Return the sorted paths, relative to ``folder`` and with ``/``, of the images under it.

    A file counts if its extension or its first bytes are those of an image. Hidden files and
    folders are passed over. Links are followed, except back into a folder that holds them.

    Args:
        folder: The folder to search, with all that it holds.

    Example:
        ```python
        list_images("photos")  # ["cats/tom.jpg", "dogs/rex.png"]
        ```
    """
    root = Path(folder)
    if not root.is_dir():
        raise FileNotFoundError(f"{folder} does not exist or is not a folder.")
    ids = sorted(path.relative_to(root).as_posix() for path in walk_images(root))
    if not ids:
        raise ValueError(
            f"{folder} holds no images (JPEG, PNG, HEIC, WebP, GIF, BMP, TIFF or AVIF)."
        )
    return ids


def walk_images(folder: Path, ancestors: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Yield the images that :func:`list_images` lists, in no order."""
    if (real := folder.resolve()) in ancestors:
        return
    with os.scandir(folder) as entries:
        visible = [entry for entry in entries if not entry.name.startswith(_HOUSEKEEPING)]
    for entry in visible:
        path = Path(entry.path)
        if entry.is_dir():
            yield from walk_images(path, ancestors | {real})
        elif is_image(path):
            yield path


def is_image(path: Path) -> bool:
    """Tell whether a file's extension or first bytes are those of an image."""
    if path.suffix.lower() in _SUFFIXES:
        return True
    if not path.is_file():
        return False
    try:
        _open(path).close()
    except (Image.DecompressionBombError, ImportError):
        return True
    except (OSError, ValueError):
        return False
    return True


def _open(path: PathLike) -> Image.Image:
    Image.init()
    if "HEIF" not in Image.OPEN and _is_heic(Path(path)):
        import_extra("pillow_heif", "heic", "HEIC").register_heif_opener()
    return Image.open(Path(path), formats=[name for name in _FORMATS if name in Image.OPEN])


def _is_heic(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(32)
    return start[4:8] == b"ftyp" and start[8:12] in _HEIF_BRANDS and b"avif" not in start


def _check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise ValueError(f"{width}×{height} is more than {MAX_PIXELS:,} pixels; scale it down")
    if max(width, height) > MAX_ASPECT * min(width, height):
        raise ValueError(f"{width}×{height} is thinner than {MAX_ASPECT} to 1; crop it")


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """Scale deep greyscale, which Pillow's own conversion would clip to white."""
    values = np.nan_to_num(np.asarray(image, dtype=np.float32), posinf=0, neginf=0)
    peak = float(values.max())
    if image.mode.startswith("I;16"):
        white = 65535.0
    else:  # 32-bit files do not state their range: take the first usual one that holds them.
        white = next((limit for limit in (1.0, 255.0, 65535.0) if peak <= limit), peak)
    return Image.fromarray((values.clip(0) * (255 / white)).round().astype(np.uint8))
