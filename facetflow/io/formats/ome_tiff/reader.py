"""Read a result: the TIFF reader's pixels, with the names and labels that they were saved with."""

import json
from dataclasses import dataclass, replace

import numpy as np

from facetflow.io.formats import tiff
from facetflow.io.formats.ome_tiff import document, index
from facetflow.io.formats.ome_tiff.labels import Labels
from facetflow.io.locations import Location
from facetflow.io.source import ReadOptions, Source
from facetflow.raster import dimensions, provenance
from facetflow.raster.arrays import ArrayView
from facetflow.raster.boxes import Box, Shape
from facetflow.raster.packing import Packing

is_result = index.is_sealed


def read(location: Location, options: ReadOptions) -> Source:
    root = document.read(location)
    if not (variables := document.variables(root)):  # Another program has replaced the document.
        return tiff.read(location, options)
    names = [each.labels.name for each in variables]
    number = names.index(dimensions.choose_variable(names, options.variable, str(location)))
    source = tiff.read(location, replace(options, variable=str(number)))
    labels = variables[number].labels
    ours = provenance.own_attributes(document.result_attributes(root))
    source = replace(
        source,
        name=labels.name,
        variables=names,
        packing=Packing.from_attributes(labels.attrs, *source.packing.nodata),
        attrs=labels.attrs | provenance.history(ours),
        result_attrs=ours | {provenance.VARIABLES: json.dumps(names)},
    )
    if variables[number].is_edited or options.axes:
        return source
    return _as_saved(source, labels, options.level)


def _as_saved(source: Source, labels: Labels, level: int) -> Source:
    """Restore the dimensions, those of size 1 among them, and the coordinates."""
    dims = [labels.dims.get(str(dim), dim) for dim in source.dims]
    single = [dim for dim in labels.sizes if dim not in dims]
    return replace(
        source,
        stored=_WithSingleAxes(source.stored, len(single)),
        chunks=(1,) * len(single) + source.chunks,
        dims=(*single, *dims),
        order=tuple(labels.sizes),
        coords=labels.coordinates(level),
    )


@dataclass(frozen=True)
class _WithSingleAxes(ArrayView):
    """An array with further axes of size 1 in front."""

    count: int

    @property
    def shape(self) -> Shape:
        return (1,) * self.count + self.array.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.array[box[self.count :]][(np.newaxis,) * self.count]
