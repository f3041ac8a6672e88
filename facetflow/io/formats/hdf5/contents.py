"""List what an HDF5 file holds, through its links to other files."""

import graphlib
import posixpath
from dataclasses import dataclass, field, replace

import h5py

from facetflow.errors import InputError
from facetflow.io.formats.hdf5.labels import attributes, is_numbers


@dataclass(frozen=True)
class Contents:
    """Paths start at the root, without a slash. A dataset with several paths is under each."""

    datasets: dict[str, h5py.Dataset] = field(default_factory=dict)
    broken: dict[str, str] = field(default_factory=dict)  # Links, with what they fail to lead to.
    has_circle: bool = False  # Of links between groups, on which NetCDF's library crashes.

    @classmethod
    def of(cls, file: h5py.File) -> "Contents":
        contents, groups, below = cls(), [("", file["/"])], dict[h5py.Group, list[h5py.Group]]()
        for folder, group in groups:
            for name in (each for each in group if isinstance(each, str)):  # Others are no UTF-8.
                path, node = posixpath.join(folder, name), _follow(group, name)
                if node is None:
                    link = group.get(name, getlink=True)
                    in_file = f" of {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
                    contents.broken[path] = f"{link.path}{in_file}"
                elif isinstance(node, h5py.Dataset):
                    contents.datasets[path] = node
                elif isinstance(node, h5py.Group):
                    below.setdefault(group, []).append(node)
                    if node not in below:
                        below[node] = []
                        groups.append((path, node))
        try:
            graphlib.TopologicalSorter(below).prepare()
        except graphlib.CycleError:
            return replace(contents, has_circle=True)
        return contents

    def images(self) -> list[str]:
        """Return the shortest path of each array with 2 or more dimensions, CF's helpers aside."""
        arrays = {k: v for k, v in self.datasets.items() if v.ndim >= 2 and is_numbers(v)}
        helpers = {
            posixpath.join(posixpath.dirname(path), name)
            for path, dataset in self.datasets.items()
            for key in ("coordinates", "bounds")
            if key in dataset.attrs
            for name in str(attributes(dataset).get(key)).split()
        }
        shortest = {dataset: path for path, dataset in reversed(arrays.items())}
        return sorted(set(shortest.values()) - helpers)

    def check_link(self, path: str) -> None:
        """Raise an error if a path leads through a link to something absent."""
        for link, target in self.broken.items():
            if f"{path}/".startswith(f"{link}/"):
                raise InputError(f"{link} is a link to {target}, which is absent; put it back")


def _follow(group: h5py.Group, name: str) -> h5py.HLObject | None:
    try:
        return group.get(name)
    except (OSError, RuntimeError):  # The linked file is unreadable, or links go in a circle.
        return None
