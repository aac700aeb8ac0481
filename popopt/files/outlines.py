"""Read the outlines of areas, and draw them as SVG paths."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError

_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".zip")
_OPENINGS = (b"{", b"SQLite format", b"\0\0\x27\x0a", b"PK")  # GDAL reads far more, some of which fetches other files
SIZE = 20_000  # of the longer side of a map, in the whole units of its paths
_MOST_POINTS = 450_000  # which take about 2 MB of a page


class NoMapLibraries(InputError):
    pass


class Features(NamedTuple):
    fields: pd.DataFrame
    shapes: np.ndarray
    is_in_degrees: bool


def read_features(path: Path, layer: str | None = None) -> Features:
    try:
        import pyogrio.raw
        import shapely
    except ImportError:
        raise NoMapLibraries(
            "outlines need pyogrio and shapely. Install popopt with the extra `maps` or `all`."
        ) from None
    if not path.is_file():
        raise InputError(f"{path} does not exist. Add it.")
    with path.open("rb") as file:
        opening = file.read(200).lstrip(b"\xef\xbb\xbf \t\r\n")
    if path.suffix.lower() not in _SUFFIXES or not opening.startswith(_OPENINGS):
        raise InputError(f"{path.name} is no GeoJSON, GeoPackage or shapefile. Save the outlines as one of these.")
    try:
        with warnings.catch_warnings(action="ignore"):
            layers = [name for name, kind in pyogrio.list_layers(path) if kind is not None]
            if layer is None and len(layers) > 1:
                raise InputError(f"{path.name} has several layers ({labels.some(layers)}). Choose one with `layer`.")
            if layer is not None and layer not in layers:
                raise InputError(f"{path.name} has no layer {layer!r}. {labels.suggest(layer, layers)}")
            about, _, shapes, columns = pyogrio.raw.read(path, layer=layer, force_2d=True)
        shapes = shapely.from_wkb(shapes)
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path.name} cannot be read ({error}). Save it again.") from None
    fields = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)), range(len(shapes)))
    fields.attrs["source"] = path.name
    return Features(fields, shapes, bool((np.abs(np.nan_to_num(shapely.bounds(shapes))) <= 360).all()))


def svg_paths(shapes: np.ndarray, is_in_degrees: bool) -> list[str]:
    """Each shape's polygons, north up, fitted into a square of `SIZE` and as fine as the room on a page allows."""
    import shapely

    points = shapely.get_coordinates(shapes)
    if not len(points):
        return [""] * len(shapes)
    shapes = shapely.set_coordinates(shapes.copy(), _on_the_page(points, is_in_degrees))
    tolerance = 1.0
    simple = shapely.simplify(shapes, tolerance)
    while shapely.get_num_coordinates(simple).sum() > _MOST_POINTS and tolerance < SIZE / 50:
        tolerance *= 2
        simple = shapely.simplify(simple, tolerance)
    polygons, shape_of_polygon = shapely.get_parts(simple, return_index=True)
    rings, polygon_of_ring = shapely.get_rings(polygons, return_index=True)
    corners = np.split(
        shapely.get_coordinates(rings).round().astype(int), np.cumsum(shapely.get_num_coordinates(rings))
    )
    paths = [""] * len(shapes)
    for shape, ring in zip(shape_of_polygon[polygon_of_ring], corners, strict=False):
        paths[shape] += _ring(ring)
    return paths


def _on_the_page(points: np.ndarray, is_in_degrees: bool) -> np.ndarray:
    x, y = points.T
    if is_in_degrees:
        if np.ptp(x) > 180 and np.ptp(x % 360) < np.ptp(x):  # it lies across the date line, as Alaska does
            x = x % 360
        x = x * np.cos(np.radians(y.mean()))
    return np.column_stack([x - x.min(), y.max() - y]) * (SIZE / max(np.ptp(x), np.ptp(y), 1e-12))


def _ring(corners: Any) -> str:
    steps = np.diff(corners[:-1], axis=0)
    steps = steps[steps.any(axis=1)]
    if not len(steps):
        return ""
    return f"M{corners[0, 0]} {corners[0, 1]}l{' '.join(map(str, steps.ravel().tolist()))}z".replace(" -", "-")
