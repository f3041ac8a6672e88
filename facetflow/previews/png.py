"""Write pictures as PNG files that are marked as ours, and replace no others."""

import io
from pathlib import Path

from PIL import Image, PngImagePlugin

from facetflow.errors import InputError, TargetExistsError

SOFTWARE = "facetflow"


def check_target(path: Path) -> None:
    """Raise an error unless a picture may be written there."""
    if path.suffix.lower() != ".png":
        raise InputError(f"end the name of the picture {path} in .png")
    if path.exists() and not _is_ours(path):
        raise TargetExistsError(f"{path} exists and is not a facetflow picture; choose another")
    if not (folder := next(each for each in path.absolute().parents if each.exists())).is_dir():
        raise InputError(f"{folder} is a file, so it cannot hold the picture; choose another")


def encoded(picture: Image.Image) -> bytes:
    notes, file = PngImagePlugin.PngInfo(), io.BytesIO()
    notes.add_text("Software", SOFTWARE)
    picture.save(file, "PNG", pnginfo=notes)
    return file.getvalue()


def write(content: bytes, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def _is_ours(path: Path) -> bool:
    try:
        with Image.open(path) as image:
            return image.info.get("Software") == SOFTWARE
    except OSError:
        return False
