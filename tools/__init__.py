"""What keeps the outputs in the manual and the notebooks true. `python -m tools.refresh` rewrites them."""

import io
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]


def small_png(png: bytes) -> bytes:
    """With a palette, which takes a third of the room."""
    image = (
        Image.open(io.BytesIO(png)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    )
    image.save(small := io.BytesIO(), "png", optimize=True)
    return small.getvalue()
