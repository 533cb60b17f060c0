"""The readers of images, which stand in :mod:`torchcp.formats.readers.images`."""

from torchcp.formats.readers.images import (
    MAX_ASPECT,
    MAX_PIXELS,
    UnreadableImageError,
    is_image,
    list_images,
    read_image,
    to_rgb,
    walk_images,
)

__all__ = [
    "MAX_ASPECT",
    "MAX_PIXELS",
    "UnreadableImageError",
    "is_image",
    "list_images",
    "read_image",
    "to_rgb",
    "walk_images",
]
