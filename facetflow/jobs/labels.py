"""Keep the label images of an OME-Zarr source where they fit the result, and name the others."""

from dataclasses import replace

import numpy as np
import xarray as xr

from facetflow.errors import InputError
from facetflow.io.formats.ome_zarr import labels, metadata
from facetflow.io.formats.ome_zarr.labels import LabelImage
from facetflow.io.formats.ome_zarr.writer import OmeZarrStore
from facetflow.io.locations import Location
from facetflow.io.reading import find_source
from facetflow.io.source import ReadOptions, Source
from facetflow.io.store.result import ResultStore
from facetflow.io.store.targets import check_variable_names
from facetflow.jobs import regions
from facetflow.jobs.job import ResolvedJob


def hand_over(job: ResolvedJob, store: ResultStore) -> None:
    """Give a store the labels that it is to copy. The job's dimensions are in the store's order."""
    group = job.source.location / labels.GROUP
    if not isinstance(store, OmeZarrStore):
        labels.advise_left_out(job.source.files, "only an .ome.zarr target holds them")
    elif any(step.operation.changes_grid for step in job.pipeline.steps):
        labels.advise_left_out(job.source.files, "the result has other pixels than the source")
    elif labels.GROUP in job.result:
        labels.advise_left_out(job.source.files, "a variable takes the name of their group")
    elif group in job.source.files:
        for name in labels.names_in(group):
            try:
                store.label_images = (*store.label_images, _label_image(job, group, name))
            except InputError as error:
                labels.advise_of([name], str(error))


def _label_image(job: ResolvedJob, group: Location, name: str) -> LabelImage:
    check_variable_names(name.split("/"))
    source = _matching_level(group / name, job.image)
    if source.stored.dtype.kind not in "iu":
        raise InputError(f"they hold {source.stored.dtype}, and not integers")
    source = replace(source, order=tuple(dim for dim in job.image.dims if dim in source.dims))
    source = source.as_listed(source.inventory())
    whole, region = source.template, dict(zip(job.image.dims, job.region, strict=True))
    box = tuple(region[dim] if size > 1 else slice(0, 1) for dim, size in whole.sizes.items())
    empty = np.broadcast_to(np.zeros((), source.stored.dtype.name), whole.shape)
    part = regions.cropped(xr.Dataset({labels.GROUP: (whole.dims, empty)}, whole.coords), box)
    described = metadata.metadata_at(group / name).get("image-label") or {}
    # With fewer axes or labels than the image, its own could be taken for other kinds.
    names = {d: n for d, n in metadata.axis_names(job.image).items() if d in whole.dims[:-2]}
    template = part[labels.GROUP].rename(names).rename(name)
    return LabelImage(name, template, source.pixels, box, described)


def _matching_level(location: Location, image: xr.DataArray) -> Source:
    """Return the level with the image's pixels. One plane may stand for all along an axis."""
    for level in range(find_source(location).levels):
        source = find_source(location, ReadOptions(level=level))
        sizes = source.template.sizes
        has_plane = all(sizes.get(dim) == image.sizes[dim] for dim in image.dims[-2:])
        if has_plane and all(
            d in image.dims and n in (1, image.sizes[d]) for d, n in sizes.items()
        ):
            return source
    raise InputError("none of their levels has the shape of the image")
