"""Choose an image of a TIFF file, and describe it as a `Source`."""

import functools
import importlib.util
import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from facetflow import events
from facetflow.errors import InputError, import_optional
from facetflow.io.formats.gdal import labels as gdal_labels
from facetflow.io.formats.gdal import reader as gdal
from facetflow.io.formats.gdal.access import GdalFile
from facetflow.io.formats.tiff import access, ome, series
from facetflow.io.formats.tiff.calibration import Calibration
from facetflow.io.formats.tiff.labels import Labels, resolution_steps, vendor_of
from facetflow.io.formats.tiff.pages import PageArray, WithoutAlpha
from facetflow.io.formats.tiff.series import Level, Series
from facetflow.io.formats.tiff_tags import BYTE_ORDERS, Photometric, Tag
from facetflow.io.inventory import inventory_of_set
from facetflow.io.locations import Location
from facetflow.io.pickled_once import ListPickledOnce
from facetflow.io.source import PIXEL_SIZE, ReadOptions, Source
from facetflow.raster import dimensions
from facetflow.raster.arrays import ReadableArray
from facetflow.raster.packing import Packing

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

PLACE_TAGS = (Tag.PIXEL_SCALE, Tag.TIE_POINTS, Tag.TRANSFORMATION)
PLAIN_UNITS = {"um", "\u00b5m", "\u03bcm", "micron", "nm", "mm", "cm"}
MICROSCOPY_FLAVOURS = ("ome", "imagej", "svs", "ndpi", "scn", "qpi", "bif", "philips", "lsm", "stk")


def is_companion(head: bytes) -> bool:
    """Return whether a file that begins so is the OME-XML of a set of TIFF files."""
    is_xml = head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"<")
    return is_xml and bool(re.search(rb"<(\w+:)?OME\b", head))


def needs_this_reader(location: Location) -> bool:
    """Return whether GDAL alone would show only a TIFF's first plane, or lose its pixel size."""
    if not importlib.util.find_spec("tifffile"):
        is_marked = re.search(rb"<OME|ImageJ=|Aperio", location.head(2**16))
        if is_marked or ".ome." in location.name.lower():
            import_optional("tifffile", "micro", f"reading {location}")
        return False

    def inspect() -> bool:
        with access.open_tiff(location) as tiff:
            has_size = resolution_steps(tiff.pages.first) or vendor_of(tiff.pages.first)
            return bool(has_size and not tiff.is_geotiff) or not _is_for_gdal(tiff, location)

    return location.with_retries(inspect)


def _is_for_gdal(tiff: "TiffFile", location: Location) -> bool:
    """Return whether a file is a map or a plain picture: one plane, perhaps with overviews."""
    first, second = tiff.pages.first, next(itertools.islice(tiff.pages, 1, None), None)
    if second and second.aspage().shape == first.shape and not second.aspage().is_mask:
        return False
    if tiff.is_geotiff or (Tag.GDAL_NODATA in first.tags and not tiff.is_ome):
        return True
    if any(getattr(tiff, f"is_{each}") for each in MICROSCOPY_FLAVOURS):
        return False
    if first.photometric != Photometric.PALETTE and not importlib.util.find_spec("rasterio"):
        return False
    images = [each for each in tiff.series if not each.keyframe.is_mask]
    # tifffile takes the overviews of a very thin image for further images.
    images[1:] = [e for e in images[1:] if not (e.keyframe.is_reduced and e.keyframe.is_tiled)]
    access.check_undamaged(location)
    is_shaped = tiff.is_shaped and tiff.series[0].ndim > 2
    return not (len(images) > 1 or len(images[0].pages) > 1 or is_shaped)


def read(location: Location, options: ReadOptions) -> Source:
    if location.head(2) not in BYTE_ORDERS:
        import_optional("tifffile", "micro", f"reading {location}")
        files = ome.FileSet(location, location.read() or b"", is_tiff=False)
        if not (images := files.images()):
            raise InputError(f"none of the TIFF files that {location} describes is beside it")
        return _describe(location, images, files.files(), {}, options)
    with access.open_tiff(location) as tiff:
        if _is_for_gdal(tiff, location):
            return _with_pixel_size(gdal.read(location, options), tiff.pages.first)
        images, others = _images(tiff, location)
        source = _describe(location, images, others, tiff.imagej_metadata or {}, options)
        return _georeferenced(source, tiff) if tiff.is_geotiff else source


def _with_pixel_size(picture: Source, page: "TiffPage") -> Source:
    """Add the pixel size in the tags, unless a sidecar has placed the picture."""
    if any(each.dims != ("band",) for each in picture.coords.values()):
        return picture
    sizes = dict(zip("yx", picture.stored.shape[-2:], strict=True))
    coords = Labels.of(page, {}, None).coordinates(sizes, page)
    return replace(picture, coords=picture.coords | coords, corrections=(PIXEL_SIZE,))


def _images(tiff: "TiffFile", location: Location) -> tuple[list[Series], list[Location]]:
    """Return the images of a file, and all the files that describe them."""
    has_own_index = series.micro_manager_planes(tiff) or tiff.is_lsm
    if not (xml := tiff.ome_metadata):
        return series.found_by_tifffile(tiff, location), [location]
    file_set = ome.FileSet(location, xml)
    images, files = ([], [location]) if has_own_index else (file_set.images(), file_set.files())
    if images and not (tiff.is_shaped and files == [location] and _is_as_shaped(images, tiff)):
        return images, files
    tiff.is_ome = False
    pixels = dict(enumerate(file_set.pixels))
    images = series.found_by_tifffile(tiff, location)
    return [replace(each, ome_pixels=pixels.get(each.number)) for each in images], files


def _is_as_shaped(images: Sequence[Series], tiff: "TiffFile") -> bool:
    """Return whether tifffile's own description, which then names the axes, has the same planes."""
    sizes = [each.size // each.keyframe.size for each in tiff.series]
    return sizes == [len(each.index(0).pages) for each in images]


def _choose(
    images: Sequence[Series], variable: str | None, location: Location
) -> tuple[Series, str, list[str]]:
    """Return the image that a name or a number stands for, its name, and those of all."""
    wanted = [e for e in images if not (e.is_preview or e.name in series.SLIDE_EXTRAS)] or images
    uses = Counter(each.own_name for each in wanted)
    by_number = {str(each.number): each for each in images}
    named = {
        each.own_name if each.own_name and uses[each.own_name] == 1 else str(each.number): each
        for each in wanted
    }
    if variable in (None, "image") and (stack := series.stacked(wanted)):
        return stack, "image", []
    if variable is not None and str(variable) in by_number:
        return by_number[str(variable)], "image", list(named)
    if variable is not None and len(same := [e for e in images if e.name == variable]) == 1:
        return same[0], variable, list(named)
    asked = None if variable == "image" and len(named) == 1 else variable
    chosen = dimensions.choose_variable(list(named), asked, str(location))
    return named[chosen], "image", list(named)


def _describe(
    location: Location,
    images: Sequence[Series],
    files: Sequence[Location],
    imagej: Mapping[str, object],
    options: ReadOptions,
) -> Source:
    image, name, names = _choose(images, options.variable, location)
    level = image.index(options.level)
    options.check_level(location, level.levels)
    dimensions.check_shape(level.shape)
    pages = PageArray.of(level.pages, level.shape, level.model, location)
    stored, packing = values_of(pages, level.model, imagej, location)
    dims = tuple(_dimension_name(axis, level.axes) for axis in level.axes)
    labels = Labels.of(level.full, imagej, image.ome_pixels)
    coords = labels.coordinates(dict(zip(dims, stored.shape, strict=True)), level.full)
    if imagej and dims[0] == "i" and "z" in labels.steps and "z" not in dims:
        # ImageJ takes images that it counts along no axis for slices.
        coords["i"] = labels.steps["z"].coordinate("i", stored.shape[0])
        coords["i"].attrs["axis"] = "Z"
    files = list(dict.fromkeys([*files, *(page.file for page in level.pages if page)]))
    is_of_vendor = image.ome_pixels is None and labels.steps and vendor_of(level.full)
    corrections = {
        "absent planes": _warn_of_absent(level, location) or 0 in level.model.databytecounts,
        "ImageJ calibration": Calibration.of(imagej, level.model, location),
        f"image {image.number}": image.number and name == "image",  # The name does not tell which.
        PIXEL_SIZE: is_of_vendor or _has_corrected_steps(labels, imagej),
    }
    return Source(
        location,
        stored,
        pages.chunks,
        dims,
        packing,
        coords,
        {"units": labels.value_unit} if labels.value_unit else {},
        name,
        list_chunks=functools.partial(inventory_of_set, files, pages.occupancy),
        levels=level.levels,
        variables=names,
        files=ListPickledOnce(files),
        lone_axes={dim: e.coordinate(dim, 1) for dim, e in labels.steps.items() if dim not in dims},
        corrections=tuple(name for name, applies in corrections.items() if applies),
    )


def values_of(
    pages: PageArray, model: "TiffPage", imagej: Mapping[str, object], location: Location
) -> tuple[ReadableArray, Packing]:
    """Return the array and the packing that honour alpha, nodata and ImageJ's calibration."""
    packing = Packing.from_attributes({"nodata": model.tags.valueof(Tag.GDAL_NODATA)})
    has_alpha = model.samplesperpixel in (2, 4) and tuple(model.extrasamples) in ((1,), (2,))
    # tifffile marks the last of any four planes as alpha, whatever it is told of their axis.
    shaped = model.shaped_description or ""
    if has_alpha and not re.search(r'"axes": "[^S"]+"', shaped):
        if shaped and (model.dtype != "uint8" or model.axes[0] == "S"):
            advice = f"the last channel of {location} is marked as alpha, so it only masks the rest"
            events.advise([f"{advice}; if it is data, write it with photometric='minisblack'"])
        return WithoutAlpha(pages, pages.sample_axis), packing
    calibration = Calibration.of(imagej, model, location)
    return calibration.applied(pages, packing) if calibration else (pages, packing)


def _has_corrected_steps(labels: Labels, imagej: Mapping[str, object]) -> bool:
    """Return whether the plane has a unit that is easily misread."""
    units = {labels.steps[dim].unit for dim in "xy" if dim in labels.steps}
    return "yunit" in imagej or not units <= PLAIN_UNITS


def _dimension_name(axis: str, axes: str) -> str:
    """Return our name for one of tifffile's axis codes; empty if the code is repeated."""
    return "c" if axis == "S" and "C" not in axes else axis.lower() if axes.count(axis) == 1 else ""


def _warn_of_absent(level: Level, location: Location) -> bool:
    """Say how many planes are absent and why, and return whether any are."""
    declared, present = len(level.pages), sum(page is not None for page in level.pages)
    if present == declared:
        return False
    if level.absent_files:
        first, *others = level.absent_files
        cause = (
            f"{first} and {len(others)} more files are absent" if others else f"{first} is absent"
        )
    else:
        cause = "its acquisition stopped early" if level.pages[-1] is None else "some were skipped"
    counts = f"{present} of the {declared} planes that it declares"
    events.emit(events.Advice(f"{location} has {counts}, as {cause}; the others are missing"))
    return True


def _georeferenced(stack: Source, tiff: "TiffFile") -> Source:
    """Give a stack of pages the place, the packing and the unit that GDAL finds in the first."""
    pages = (access.page_at(tiff, ifd) for ifd in access.ifd_offsets(tiff, stack.location))
    alike = (page for page in pages if page.shape == tiff.pages.first.shape)
    places = {str([page.tags.valueof(tag) for tag in PLACE_TAGS]) for page in alike}
    if len(places - {str([None] * len(PLACE_TAGS))}) > 1:
        raise InputError(f"the pages of {stack.location} lie on different grids; split them first")
    with events.redirect(events.Advice, events.ignore):  # That it reads only one page.
        first = gdal.read(stack.location, ReadOptions())
    with (file := GdalFile(stack.location)).open() as raster:
        plane = tuple(stack.stored.shape[stack.dims.index(dim)] for dim in "yx")
        coords = stack.coords | gdal_labels.plane_coordinates(raster, file, plane)
    return replace(stack, coords=coords, packing=first.packing, attrs=first.attrs)
