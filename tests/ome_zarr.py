"""OME-Zarr images and plates, as other programs write them."""

import json

import numpy as np
import zarr

SPACE = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
CHANNEL = {"name": "c", "type": "channel"}


def counts(shape, seed=0):
    return np.random.default_rng(seed).poisson(200, shape).astype("u2")


def write_group(path, ome, version="0.4"):
    is_old = version <= "0.4"
    attrs = ome if is_old else {"ome": {"version": version, **ome}}
    return zarr.open_group(path, mode="a", zarr_format=2 if is_old else 3, attributes=attrs)


def write_image(path, data, axes=None, version="0.4", levels=1, ome=(), **array):
    """Write an image with pixels of 0.5 in the plane and 2 along the other axes."""
    axes, leading = axes or [CHANNEL, *SPACE][-data.ndim :], [2.0] * (data.ndim - 2)
    scales = [{"type": "scale", "scale": leading + [2**k / 2] * 2} for k in range(levels)]
    datasets = [{"path": str(k), "coordinateTransformations": [s]} for k, s in enumerate(scales)]
    pyramid = {"axes": axes, "datasets": datasets} | (
        {"version": version} if version == "0.4" else {}
    )
    group = write_group(path, {"multiscales": [pyramid], **dict(ome)}, version)
    for k in range(levels):
        group.create_array(str(k), data=data[..., :: 2**k, :: 2**k], **array)
    return path


def add_labels(image, version="0.4", levels=1, **label_images):
    write_group(image / "labels", {"labels": list(label_images)}, version)
    described = {"image-label": {"colors": [{"label-value": 1, "rgba": [255, 0, 0, 255]}]}}
    for name, codes in label_images.items():
        write_image(image / "labels" / name, codes, None, version, levels, described)


def write_plate(path, fields, version="0.4"):
    """Write a plate, given the pixels of each field by its path."""
    wells = list(dict.fromkeys(each.rpartition("/")[0] for each in fields))
    layout = {
        "name": "screen",
        "rows": [{"name": name} for name in "AB"],
        "columns": [{"name": name} for name in "12"],
        "acquisitions": [{"id": 7}],
        "wells": [{"path": well} for well in wells],
    }
    write_group(path, {"plate": layout}, version)
    for well in wells:
        images = [{"path": f[-1], "acquisition": 7} for f in fields if f.startswith(well)]
        write_group(path / well[0], {}, version)
        write_group(path / well, {"well": {"images": images}}, version)
    for field, data in fields.items():
        write_image(path / field, data, version=version)
    return path


def ome_of(path):
    attrs = zarr.open_group(path, mode="r").attrs.asdict()
    return attrs.get("ome", attrs)


def edit_json(path, change):
    change(document := json.loads(path.read_text()))
    path.write_text(json.dumps(document))
