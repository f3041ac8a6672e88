"""Name the well-known formats that have no reader, and say how to convert them."""

import re
from typing import NoReturn

from facetflow.errors import InputError
from facetflow.io.formats.archives import unpacked_head
from facetflow.io.locations import Location

BIO_FORMATS = "convert it to OME-TIFF or OME-Zarr with Bio-Formats"
# By a pattern for the first bytes.
FORMATS = {
    rb".{128}DICM": ("DICOM", f"convert it to NIfTI with dcm2niix, or {BIO_FORMATS}"),
    rb".{344}ni1\0": ("the header of a NIfTI pair", "save it as one .nii file with nibabel"),
    rb"NRRD000": ("NRRD", BIO_FORMATS),
    rb"ObjectType *= *Image": ("MetaImage", "convert it to NIfTI with SimpleITK"),
    rb"\0\0\0(\x03.{4}|\x04.{8})[\0\x01][\0\x01]": ("Gatan DM3 or DM4", BIO_FORMATS),
    rb"OLYMPUSRAWFORMAT": ("Olympus OIR", BIO_FORMATS),
    rb"\xd0\xcf\x11\xe0": ("a compound file, such as OIB, ZVI or TXM", BIO_FORMATS),
    rb"LASF": ("a LAS or LAZ point cloud", "make a raster of it with PDAL"),
}


def check_file(location: Location, head: bytes) -> None:
    for signature, (name, remedy) in FORMATS.items():
        if re.match(signature, unpacked_head(head), re.DOTALL):
            _refuse(location, name, remedy)


def check_folder(folder: Location) -> None:
    """Refuse a folder without tiles by the name of its format, if that is known."""
    names = [name for name in folder.children() if not name.startswith(".")]
    if "attributes.json" in names:
        _refuse(folder, "N5", "convert it to OME-Zarr, as Fiji's N5 plugins do")
    for file in (folder / name for name in names[:3]):
        if (info := file.info()) and info.is_file:
            check_file(file, file.head(2**10))


def refuse_minc(location: Location, options: object) -> NoReturn:
    _refuse(location, "MINC", "convert it to NIfTI with mnc2nii or nibabel")


def _refuse(location: Location, name: str, remedy: str) -> NoReturn:
    raise InputError(f"{location} is {name}, which facetflow does not read; {remedy}") from None
