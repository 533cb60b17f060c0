"""scikit-learn's digits as a folder of pictures, for trying the page with nothing to download."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image
from sklearn.datasets import load_digits

from torchcp.app.inputs.collection import Collection
from torchcp.io.collection.items import Items

_INK, _SIDE = 16, 240  # The darkest value of the 8×8 scans, and the pictures' size.
# From paper to ink on a steep curve, which turns an enlarged blur into a stroke.
_SHADES = np.interp(range(256), [70, 245], [242, 20]).astype(int).tolist()


def digits(folder: Path) -> Collection:
    """Write the pictures, and return them with their pixels as features."""
    scans = load_digits().images
    paths = [folder / f"{row:04}.jpg" for row in range(len(scans))]
    for path, scan in zip(paths, scans, strict=True):
        small = Image.fromarray((np.pad(scan, 2) * 255 / _INK).astype(np.uint8))
        large = small.resize((_SIDE, _SIDE), Image.Resampling.LANCZOS)
        large.point(_SHADES).save(path, quality=92)
    pixels = torch.tensor(scans, dtype=torch.float32).flatten(1)
    items = Items([path.name for path in paths], contents=paths, vectors=pixels)
    return Collection(name="digits", listed=items, items=items)
