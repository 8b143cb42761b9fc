"""Plan format 1, which release 0.1 wrote. This file is frozen: it names every field of that format,
and carries it into format 2."""

from typing import Any

import numpy as np

from fastkr._checks import stored_array
from fastkr.solvers.groups import Group, make_group

Tree = dict[str, Any]

_KERNEL_FIELDS = {
    "Gaussian": ("gamma", "cdf"),
    "GaussianSum": ("gammas", "weights"),
    "Matern": ("length", "smoothness"),
    "Zernike": ("degree",),
    "FourierBessel": ("bandlimit", "smoothness"),
}


def _fields(tree: Tree, *names: str) -> Tree:
    return {name: tree[name] for name in names}


def _geometry(tree: Tree) -> Tree:
    if tree["type"] == "Views":
        return _fields(tree, "type", "rotations", "points")
    beam = _fields(tree, "type", "angles", "n_detectors", "center", "pixel_size", "support")
    return {**beam, "domain": {"object_radius": tree["object_radius"]}, "ring_size": None}


def _layout(tree: Tree) -> Tree:
    placing = _fields(
        tree, "unit", "field_radius", "pitch", "lead", "shift", "columns", "continued"
    )
    rays = {"mesh": tree["rays"]["points"][:, 0], "radius": tree["rays"]["radius"]}
    return {**placing, **rays, "angles": tree["angles"], "regridding": None}


def _kernel(tree: Tree, object_radius: float | None) -> Tree:
    kernel = _fields(tree, "kind", *_KERNEL_FIELDS[tree["kind"]])
    # A tuned kernel brought its larger ball to the plan, and only the geometry's copy was saved.
    if object_radius is not None and tree["kind"] in ("Gaussian", "GaussianSum"):
        kernel["object_radius"] = object_radius
    return kernel


def _group(tree: Tree, size: int) -> Group:
    """Mode i had the inverse anchor + updatesᵀ diag(gates[i]) updates. Gates of 0 came last."""
    anchor, updates, gates = (
        stored_array(tree[name], name, (None, None), ("float32", "float64"))
        for name in ("anchor", "updates", "gates")
    )
    if updates.shape != (gates.shape[1], size) or (len(anchor) and anchor.shape != (size, size)):
        raise ValueError("the parts of a block do not fit each other")
    signs, used = np.sign(gates.sum(axis=0)), np.count_nonzero(gates, axis=1)
    return make_group(
        tree["first"], anchor if len(anchor) else None, updates, signs, used, anchor.dtype
    )


def _circulant(state: Tree, width: int) -> Tree:
    size = (width + 1) // 2 if state["ring"]["mirrored"] else width
    return {
        "ring": _fields(state["ring"], "start", "period", "places", "mirrored"),
        "groups": [_group(group, size) for group in state["groups"]],
        **_fields(state, "usual", "unusual", "correction"),
        "wedge": [],
    }


def _iterative(state: Tree, width: int) -> Tree:
    if "circles" in state:
        return _fields(state, "circles", "discs", "factor", "level")
    sectors = [_fields(sector, "degrees", "u", "v") for sector in state["sectors"]]
    if "even" in state:
        return {"sectors": sectors, "even": _circulant(state["even"], width)}
    profiles = [_fields(each, "basis", "runs", "inverses") for each in state["profiles"]]
    return {"sectors": sectors, "profiles": profiles}


def _dense(state: Tree, _: int) -> Tree:
    return _fields(state, "factors")


_STATES = {"circulant": _circulant, "dense": _dense, "iterative": _iterative}


def as_format_2(tree: Tree) -> Tree:
    geometry = tree["geometry"]
    layout = None if geometry["type"] == "Views" else _layout(tree["layout"])
    return {
        **_fields(tree, "written_by", "nu", "dtype", "backend", "solver"),
        "geometry": _geometry(geometry),
        "layout": layout,
        "kernel": _kernel(tree["kernel"], geometry.get("object_radius")),
        "state": _STATES[tree["solver"]](tree["state"], len(layout["mesh"]) if layout else 0),
    }
