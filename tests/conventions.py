"""One tilted plane with a hole, written in every format and convention that is supported.

The truth is a function of longitude and latitude, through pyproj alone.
"""

import gzip
import json
import zipfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import netCDF4
import numpy as np
import pyproj
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
import zarr
from rasterio.transform import Affine

import facetflow as ff

SLOPE, ASPECT, SHAPE = 20.0, 60.0, (22, 26)
FOOT, SURVEY_FOOT = 0.3048, 1200 / 3937


@cache
def _to_metres(wkt, centre):
    local = f"+proj=aeqd +lon_0={centre[0]} +lat_0={centre[1]} +ellps=WGS84"
    return pyproj.Transformer.from_crs(pyproj.CRS(wkt).to_2d(), local, always_xy=True)


@dataclass(frozen=True)
class Site:
    """A grid around a point at which grid north is true north."""

    crs: str = "EPSG:32633"
    centre: tuple = (15.0, 45.0)
    pixel: Affine = Affine.scale(30, -30)

    @property
    def transform(self):
        origin = _to_metres(self.crs, self.centre).transform(0, 0, direction="INVERSE")
        return Affine.translation(*origin) @ self.pixel @ Affine.translation(-13, -11)

    def truth(self, crs, x, y):
        """Return the heights in metres at points of any CRS, with NaN in the hole."""
        east, north = _to_metres(pyproj.CRS(crs).to_wkt(), self.centre).transform(x, y)
        downhill = east * np.sin(np.radians(ASPECT)) + north * np.cos(np.radians(ASPECT))
        is_hole = np.hypot(east - 101, north + 52) < 77
        return np.where(is_hole, np.nan, 500 - np.tan(np.radians(SLOPE)) * downhill)

    @property
    def centres(self):
        return self.transform @ (np.indices(SHAPE)[::-1] + 0.5)

    def heights(self, unit=1.0, hole=np.nan, dtype="f4"):
        values = self.truth(self.crs, *self.centres) / unit
        values = values if np.dtype(dtype).kind == "f" else np.rint(values)
        return np.nan_to_num(values, nan=hole).astype(dtype)

    def raster(self, name, values=None, driver="GTiff", part=np.s_[0:, 0:], edit=None, **profile):
        """Write with GDAL. `edit` holds properties to set, such as `units`."""
        if values is None:
            values, profile = self.heights(hole=-9999), {"nodata": -9999} | profile
        Path(name).parent.mkdir(exist_ok=True)
        values = values[part]
        place = self.transform @ Affine.translation(part[1].start, part[0].start)
        size = *values.shape[::-1], 1
        with rasterio.open(name, "w", driver, *size, self.crs, place, values.dtype, **profile) as f:
            f.write(values, 1)
            for key, value in (edit or {}).items():
                getattr(f, key)(value) if key == "write_mask" else setattr(f, key, value)
        return name

    def labelled(self, values=None, dims=("y", "x"), units=(None, None), per_unit=1, **attrs):
        """Return a DataArray with coordinates, and without a CRS."""
        x, y = self.centres
        axes = zip(dims, (y[:, 0], x[0]), units, strict=True)
        coords = {d: (d, v / per_unit, {"units": u} if u else {}) for d, v, u in axes}
        return xr.DataArray(self.heights() if values is None else values, coords, dims, "z", attrs)

    def cf(self, values=None, without=(), **more):
        """Return a dataset whose grid mapping is a data variable."""
        mapping = {k: v for k, v in pyproj.CRS(self.crs).to_cf().items() if k not in without}
        image = self.labelled(values, **{"grid_mapping": "map"} | more)
        image["y"].attrs["axis"], image["x"].attrs["axis"] = "YX"
        return xr.Dataset({"z": image, "map": ((), 0, mapping)})

    def longitude_and_latitude(self):
        to_degrees = pyproj.Transformer.from_crs(self.crs, 4326, always_xy=True)
        longitude, latitude = to_degrees.transform(*self.centres)
        return {"lon": (("y", "x"), longitude), "lat": (("y", "x"), latitude)}


UTM = Site()
ROTATED = Site(pixel=Affine.rotation(25) @ Affine.scale(30, -20))
SOUTH_UP = Site(pixel=Affine.scale(30, 30))
DEGREES = Site("EPSG:4326", pixel=Affine.scale(1 / 2400, -1 / 3600))
DATELINE = Site("EPSG:4326", (180.0, -17.0), Affine.scale(1 / 3600, -1 / 3600))
GRADS = Site("EPSG:4807", (2.3, 47.0), Affine.scale(4e-4, -3e-4))
FEET = Site("EPSG:2227", (-120.5, 37.5), Affine.scale(100, -100))
HEIGHTS_IN_FEET = Site("EPSG:26910+6360", (-123.0, 45.0))
DEPTHS = Site("EPSG:32633+5715")
SOUTH_ORIENTED = Site("EPSG:2053", (29.0, -26.0), Affine.scale(-30, 30))
MERCATOR = Site("EPSG:3857", (15.0, 60.0), Affine.scale(60, -60))
PLATE_CARREE = Site("EPSG:4087", (15.0, 60.0), Affine.scale(60, -30))
POLE = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
POLE_CRS = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude", **POLE})
ROTATED_POLE = Site(POLE_CRS.to_wkt(), (18.0, 50.0), Affine.scale(3e-4, -3e-4))
CF_DEGREES = {"dims": ("lat", "lon"), "units": ("degrees_north", "degrees_east")}
WEST, EAST = np.s_[0:, 0:15], np.s_[0:, 11:]  # Tiles that overlap.


def netcdf(dataset, name="a.nc", **options):
    dataset.to_netcdf(name, **options)
    return name


def to_zarr(dataset, name="a.zarr", version=3, **options):
    dataset.to_zarr(name, zarr_format=version, consolidated=False, **options)
    return name


def copied(site, name, driver):
    rasterio.shutil.copy(site.raster("plain.tif"), name, driver=driver)
    return name


def gzipped(name):
    Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
    Path(name).unlink()
    return f"{name}.gz"


def zipped(name, *patterns):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in [path for pattern in patterns for path in Path().glob(pattern)]:
            archive.write(path)
            path.unlink()
    return name


def vrt(site, source, name="a.vrt"):
    """Write a VRT as gdalbuildvrt does: with the place and the nodata value, and no unit."""
    Path(name).write_text(
        f'<VRTDataset rasterXSize="{SHAPE[1]}" rasterYSize="{SHAPE[0]}"><SRS>{site.crs}</SRS>'
        f"<GeoTransform>{','.join(map(str, site.transform.to_gdal()))}</GeoTransform>"
        '<VRTRasterBand dataType="Float32" band="1"><NoDataValue>nan</NoDataValue><SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{source}</SourceFilename>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )
    return name


def unwritten_integers(site):
    """The hole is what was never written."""
    netcdf(site.cf().drop_vars("z"))
    heights = site.heights(0.001, 0, "i4")
    with netCDF4.Dataset("a.nc", "a") as file:
        variable = file.createVariable("z", "i4", ("y", "x"))
        for row, column in np.argwhere(heights):
            variable[row, column] = heights[row, column]
        variable.setncatts({"units": "mm", "grid_mapping": "map"})
    return "a.nc"


def in_a_group(site):
    dataset = site.cf()
    below = xr.Dataset({"z": dataset["z"].variable})
    return xr.DataTree.from_dict({"/": dataset.drop_vars("z"), "/survey/bed": below})


def tree_as_zarr(site):
    in_a_group(site).to_zarr("a.zarr", consolidated=False)
    return "a.zarr/survey/bed/z"


def extended_mapping(site):
    dataset = site.cf(grid_mapping="wgs: lat lon map: x y").assign(wgs=DEGREES.cf()["map"])
    return netcdf(dataset.assign_coords(site.longitude_and_latitude()))


def wrf_output(site):
    """Latitude and longitude are repeated for each time, and the axes only count."""
    dims, places = ("Time", "south_north", "west_east"), site.longitude_and_latitude()
    variables = {"HGT": (dims, site.heights()[None])}
    for name, key, units in (("XLAT_M", "lat", "degree_north"), ("XLONG_M", "lon", "degree_east")):
        variables[name] = dims, places[key][1][None], {"units": units}
    counts = {"west_east": ("west_east", np.arange(SHAPE[1]), {"units": "none"})}
    return ff.open(netcdf(xr.Dataset(variables, counts)), "HGT")[0]


def tiles_in_single_precision(site):
    image = site.labelled(**CF_DEGREES)
    Path("tiles").mkdir()
    for name, part in {"w": WEST, "e": EAST}.items():
        netcdf(image[part], f"tiles/{name}.nc", encoding={"lon": {"dtype": "f4"}})
    return "tiles"


def geozarr(site, shift=0.0, **attrs):
    transform = site.transform @ Affine.translation(shift, shift)
    attrs |= {"spatial:dimensions": ["y", "x"], "spatial:transform": list(transform)[:6]}
    image = xr.DataArray(site.heights(), dims=("y", "x"), name="z", attrs=attrs)
    return to_zarr(image.to_dataset().assign_attrs({"proj:code": site.crs}))


def geozarr_pyramid(site):
    to_zarr(xr.Dataset({"z": (("y", "x"), site.heights())}), group="0")
    layout = [{"asset": "0", "spatial:transform": list(site.transform)[:6]}, {"asset": "1"}]
    attrs = {"multiscales": {"layout": layout}, "proj:wkt2": pyproj.CRS(site.crs).to_wkt()}
    zarr.open_group("a.zarr").attrs.update(attrs)
    return "a.zarr"


def stac_cube(site):
    """The attributes describe the larger cube from which this is cropped."""
    stale = site.transform @ Affine.translation(-40, -7)
    return site.labelled(crs=site.crs.lower(), transform=stale, resolution=30)


def mosaic_of_formats(site):
    """Tiles differ in format, type, packing and direction, and one has a collar over the other."""
    packed = site.heights(0.025, -1, "i2")
    packed[:, 11:15] = -1
    site.raster("tiles/b.tif", packed, part=EAST, nodata=-1, edit={"scales": [0.025]})
    netcdf(site.cf().isel(x=slice(15), y=slice(None, None, -1)).transpose("x", "y"), "tiles/a.nc")
    return "tiles"


def mosaic_across_the_antimeridian(site):
    site.raster("tiles/E179.tif", part=np.s_[0:, 0:13])
    with rasterio.open(site.raster("tiles/W180.tif", part=np.s_[0:, 13:]), "r+") as file:
        file.transform = Affine.translation(-360, 0) @ file.transform
    return "tiles"


def download(site):
    """Zipped tiles with their sidecars, beside quality layers."""
    for name, part in {"w": WEST, "e": EAST}.items():
        site.raster(f"{name}_dem.flt", driver="EHdr", part=part)
        site.raster(f"tiles/{name}_num.tif", np.ones(SHAPE, "u1"), part=part)
        zipped(f"tiles/{name}_dem.flt.zip", f"{name}_dem.*")
    return "tiles"


def tiles_in_one_zip(site):
    site.raster("w.tif", part=WEST), site.raster("e.asc", driver="AAIGrid", part=EAST)
    return zipped("a.zip", "w.*", "e.*")


def esri_grid(site):
    """An Arc/Info binary grid of floats in one block, which GDAL reads but does not write."""
    folder, (rows, columns) = Path("grid"), SHAPE
    west, south, east, north = rasterio.transform.array_bounds(*SHAPE, site.transform)
    header = bytearray(b"GRID1.2".ljust(308, b"\0"))
    header[16:20] = np.array(2, ">i4").tobytes()
    header[256:272] = np.array([30, 30], ">f8").tobytes()
    header[288:308] = np.array([1, 1, columns, 1, rows], ">i4").tobytes()
    block = site.heights(hole=np.finfo("f4").min, dtype=">f4").tobytes()
    start = b"\0\0\x27\x0a\xff\xff\xfc\x14".ljust(24, b"\0") + (54).to_bytes(4, "big") + bytes(72)
    files = {
        "hdr.adf": header,
        "dblbnd.adf": np.array([west, south, east, north], ">f8").tobytes(),
        "w001001x.adf": start + np.array([50, len(block) // 2], ">i4").tobytes(),
        "w001001.adf": start + (len(block) // 2).to_bytes(2, "big") + block,
        "sta.adf": np.array([300, 700, 500, 90], ">f8").tobytes(),
        "prj.adf": b"Projection UTM\nZone 33\nDatum WGS84\nUnits METERS\nParameters\n",
    }
    folder.mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return "grid"


def with_world_file(site):
    site.raster("a.tif", site.heights(), PROFILE="BASELINE", TFW="YES")
    Path("a.tif.aux.xml").unlink()
    Path("a.prj").write_text(pyproj.CRS(site.crs).to_wkt("WKT1_ESRI"))
    return "a.tif"


def in_feet(site, unit, size=FOOT):
    return site.raster("a.tif", site.heights(size), edit={"units": [unit]})


def gdal_zarr(site):
    crs = {"projjson": json.loads(pyproj.CRS(site.crs).to_json())}
    return to_zarr(site.labelled(dims=("Y", "X"), _CRS=crs).to_dataset(), version=2)


LOWEST = np.finfo("f4").min
# By name: a site, and a function that writes into the working folder and returns a path or array.
CONVENTIONS = {
    "GeoTIFF": (UTM, lambda s: s.raster("a.tif")),
    "rotated": (ROTATED, lambda s: s.raster("a.tif")),
    "south up": (SOUTH_UP, lambda s: s.raster("a.tif")),
    "degrees": (DEGREES, lambda s: s.raster("a.tif")),
    "grads": (GRADS, lambda s: s.raster("a.tif")),
    "south-oriented": (SOUTH_ORIENTED, lambda s: s.raster("a.tif")),
    "Web Mercator": (MERCATOR, lambda s: s.raster("a.tif")),
    "plate carree": (PLATE_CARREE, lambda s: s.raster("a.tif")),
    "map in feet": (FEET, lambda s: in_feet(s, "metre", 1)),
    "band in feet": (UTM, lambda s: in_feet(s, "Foot_US", SURVEY_FOOT)),
    "feet through a VRT": (UTM, lambda s: vrt(s, in_feet(s, "international feet"))),
    "compound CRS": (HEIGHTS_IN_FEET, lambda s: to_zarr(s.cf(s.heights(SURVEY_FOOT)))),
    "CRS of depths": (DEPTHS, lambda s: s.raster("a.tif", s.heights(-1))),
    "positive down": (UTM, lambda s: netcdf(s.cf(s.heights(-1), positive="down"))),
    "sidecar": (UTM, lambda s: s.raster("a.tif", PROFILE="BASELINE")),
    "world file": (UTM, with_world_file),
    "rounded nodata": (UTM, lambda s: s.raster("a.tif", s.heights(hole=LOWEST), nodata=-3.4e38)),
    "mask": (
        UTM,
        lambda s: s.raster("a.tif", s.heights(hole=7), edit={"write_mask": s.heights(hole=0) > 0}),
    ),
    "ASCII grid": (UTM, lambda s: s.raster("a.asc", driver="AAIGrid")),
    "ESRI grid": (UTM, esri_grid),
    "BAG": (UTM, lambda s: copied(s, "a.bag", "BAG")),
    "gzip": (UTM, lambda s: gzipped(s.raster("a.asc", driver="AAIGrid"))),
    "path in a zip": (UTM, lambda s: f"/vsizip/{zipped('a.zip', s.raster('a.tif'))}/a.tif"),
    "tiles in a zip": (UTM, tiles_in_one_zip),
    "zipped tiles": (UTM, download),
    "mixed tiles": (UTM, mosaic_of_formats),
    "antimeridian": (DATELINE, mosaic_across_the_antimeridian),
    "VRT of NetCDF": (UTM, lambda s: vrt(s, f'NETCDF:"{Path(netcdf(s.cf())).resolve()}":z')),
    "CF without WKT": (UTM, lambda s: netcdf(s.cf(without=["crs_wkt"]), format="NETCDF3_64BIT")),
    "CF extended": (UTM, extended_mapping),
    "CF in km": (UTM, lambda s: netcdf(s.cf(units=("km", "km"), per_unit=1000))),
    "CF degrees": (DEGREES, lambda s: netcdf(s.labelled(**CF_DEGREES)[::-1])),
    "CF default fill": (UTM, unwritten_integers),
    "CF valid range": (UTM, lambda s: to_zarr(s.cf(s.heights(hole=9e3), valid_max=8848))),
    "CF group": (UTM, lambda s: netcdf(in_a_group(s))),
    "Zarr group": (UTM, tree_as_zarr),
    "2-D coordinates": (
        ROTATED,
        lambda s: netcdf(xr.DataArray(s.heights(), s.longitude_and_latitude(), ("y", "x"), "z")),
    ),
    "2-D coordinates of WRF": (ROTATED, wrf_output),
    "rotated pole": (ROTATED_POLE, lambda s: netcdf(s.cf(without=["crs_wkt"]))),
    "tiles in single precision": (DEGREES, tiles_in_single_precision),
    "GeoZarr": (ROTATED, geozarr),
    "GeoZarr by nodes": (UTM, lambda s: geozarr(s, 0.5, **{"spatial:registration": "node"})),
    "GeoZarr pyramid": (UTM, geozarr_pyramid),
    "GDAL's Zarr": (DEGREES, gdal_zarr),
    "dataset in memory": (FEET, lambda s: s.cf(s.heights(SURVEY_FOOT))),
    "STAC cube": (UTM, stac_cube),
    "x before y": (DEGREES, lambda s: s.labelled(dims=("lat", "lon")).rio.write_crs(4326).T),
    "packed by rioxarray": (
        UTM,
        lambda s: rioxarray.open_rasterio(
            s.raster("a.tif", s.heights(0.025, -1, "i2"), nodata=-1, edit={"scales": [0.025]})
        )[0],
    ),
    "rotated crop by rioxarray": (
        ROTATED,
        lambda s: rioxarray.open_rasterio(s.raster("a.tif"), masked=True)[0, 2:, 3:],
    ),
}
