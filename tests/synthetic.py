"""Synthetic data, and the reference cases in ../shared."""

import json

import numpy as np
import pandas as pd

import jaxsae

FORMULA = "y ~ x1 + x2"


def areas(seed=0, size=30, sigma2=1.0):
    """A Fay-Herriot table. Tests share its shape, and with it their compiled programs."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=(2, size))
    se = np.sqrt(rng.uniform(0.3, 3.0, size))
    y = 10 + 2 * x1 - x2 + rng.normal(size=size) * np.sqrt(sigma2 + se**2)
    codes = [f"a{i:03}" for i in range(size)]
    return pd.DataFrame({"area": codes, "y": y, "se": se, "x1": x1, "x2": x2})


def fay_herriot(table, formula=FORMULA, **options):
    return jaxsae.FayHerriot(formula, table, area="area", se="se", **options)


def arrays(table):
    """y, X and the sampling variances of `areas`."""
    X = np.column_stack([np.ones(len(table)), table["x1"], table["x2"]])
    return table["y"].to_numpy(), X, table["se"].to_numpy() ** 2


def box(x, y, width=1, height=1):
    return [[x, y], [x + width, y], [x + width, y + height], [x, y + height], [x, y]]


def geojson(polygons):
    """From each area's polygons, which are lists of rings."""
    features = [
        {
            "type": "Feature",
            "properties": {"code": code},
            "geometry": {"type": "MultiPolygon", "coordinates": parts},
        }
        for code, parts in polygons.items()
    ]
    return {"type": "FeatureCollection", "features": features}


def squares(codes, across=6):
    """A lattice in projected coordinates, filled row by row."""
    return geojson({it: [[box(1000 + n % across, n // across)]] for n, it in enumerate(codes)})


def reference(shared, name):
    """A reference case and its model."""
    case = json.loads((shared / "reference" / f"{name}.json").read_text())
    rows = pd.read_csv(shared / "data" / case["data"])
    rows = rows.query(case["query"]) if case["query"] else rows
    return case, getattr(jaxsae, case["model"])(case["formula"], rows, **case["arguments"])


def assert_holds(table, expected, tolerance):
    """Estimates within `tolerance` standard errors, and MSEs within a relative `tolerance`."""
    assert np.max(np.abs(table["estimate"] - expected["estimate"]) / table["se"]) < tolerance
    if "mse" in expected:
        np.testing.assert_allclose(table["mse"], expected["mse"], rtol=tolerance)
