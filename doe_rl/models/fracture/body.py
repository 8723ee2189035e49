"""The elastic body in plane stress, meshed with scikit-fem and condensed onto the crack's path."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models.elasticity import linear_elasticity

from doe_rl.support.arrays import Floats


class Patch(NamedTuple):
    """A vector spread evenly over the straight piece of boundary in a box, or placed on one point."""

    x: tuple[float, float]
    y: tuple[float, float]
    vector: tuple[float, float]


@dataclass(frozen=True)
class HalfBody:
    """One half of a symmetric specimen, in mm: a rectangle with the crack's plane at x = 0.

    The ligament runs from y = 0 to the notch's tip. `loads` act on this half per newton of force, and balance along y.
    The opening is the work of `gauge`. `groove` is cut out of the corner at the notch's mouth: [along x, along y].
    """

    width: float
    height: float
    thickness: float
    ligament: float
    loads: tuple[Patch, ...]
    gauge: Patch
    groove: tuple[float, float] = (0.0, 0.0)


def condense(body: HalfBody, elements: int, ratios: tuple[float, ...]) -> Floats:
    """For each Poisson's ratio, the matrix [N + 1, N + 1] in `[stresses, force] = E matrix [crack widths, opening]`.

    The N = 2 `elements` + 1 nodes run along the ligament from the notch's tip.
    """
    stations = body.ligament * (1.0 - np.cos(np.linspace(0.0, np.pi, elements + 1))) / 2
    basis = skfem.Basis(_mesh(body, stations, growth=12.0 / elements), skfem.ElementVector(skfem.ElementQuad2()))
    along_x, along_y = basis.split_indices()
    x, y = basis.doflocs[:, along_x]
    on_ligament = np.flatnonzero((x < 1e-9 * body.width) & (y < body.ligament * (1.0 + 1e-9)))
    crack = along_x[on_ligament[np.argsort(-y[on_ligament])]]
    rest = np.setdiff1d(np.arange(basis.N), [*crack, along_y[0]])  # one pin stops the body sliding along y
    areas = body.thickness * _simpson_weights(stations)[::-1]
    load, gauge = sum(_spread(basis, patch) for patch in body.loads), _spread(basis, body.gauge)
    bulk, shear = (body.thickness * linear_elasticity(*lame).assemble(basis) for lame in ((1.0, 0.0), (0.0, 1.0)))

    matrices = []
    for nu in ratios:
        stiffness = (nu / (1.0 - nu**2) * bulk + shear / (2.0 + 2.0 * nu)).tocsr()
        # Displacements for a unit width at each node, of which this half takes half, and for a unit force.
        fields = np.zeros((basis.N, len(crack) + 1))
        fields[crack, :-1] = 0.5 * np.eye(len(crack))
        applied = np.outer(load, np.arange(len(crack) + 1) == len(crack))
        fields[rest] = splu(stiffness[rest][:, rest].tocsc()).solve((applied - stiffness @ fields)[rest])
        stresses = (applied - stiffness @ fields)[crack] / areas[:, None]
        # The opening is what is prescribed, so it changes places with the force.
        exchange = np.linalg.inv(np.vstack([np.eye(len(crack), len(crack) + 1), gauge @ fields]))
        matrices.append(np.vstack([stresses @ exchange, exchange[-1]]))
    return np.array(matrices)


def _mesh(body: HalfBody, stations: Floats, growth: float) -> Any:
    """A grid that is finest along the crack and at the ligament's ends, with lines through the ends of each patch."""
    patches, finest = (*body.loads, body.gauge), stations[1]
    x_marks = [body.groove[0], body.width, *(x for patch in patches for x in patch.x)]
    y_marks = [body.height - body.groove[1], body.height, *(y for patch in patches for y in patch.y)]
    xs = _graded(0.0, x_marks, finest, growth)
    ys = np.concatenate([stations[:-1], _graded(body.ligament, y_marks, finest, growth)])
    mesh = skfem.MeshQuad.init_tensor(xs, ys)
    x, y = mesh.p[:, mesh.t].mean(axis=1)
    return mesh.restrict(np.flatnonzero((x > body.groove[0]) | (y < body.height - body.groove[1])))


def _graded(start: float, marks: list[float], finest: float, growth: float) -> Floats:
    """Grid lines from `start` through each mark beyond it, about `finest + growth distance / 2` apart."""
    scale, lines = 2.0 * finest / growth, [np.array([start])]
    for mark in sorted(marks):
        if mark > lines[-1][-1] + 1e-6 * finest:
            near, far = lines[-1][-1] - start + scale, mark - start + scale
            count = int(np.ceil(2.0 * np.log(far / near) / growth))
            lines.append(np.geomspace(near, far, count + 1)[1:] - scale + start)
    return np.concatenate(lines)


def _simpson_weights(stations: Floats) -> Floats:
    """The length that each node of quadratic elements stands for."""
    lengths, weights = np.diff(stations), np.zeros(2 * len(stations) - 1)
    weights[1::2] = 2.0 * lengths / 3.0
    weights[:-1:2] += lengths / 6.0
    weights[2::2] += lengths / 6.0
    return weights


def _spread(basis: Any, patch: Patch) -> Floats:
    """Nodal forces that add up to the patch's vector."""
    low, high = np.array([patch.x, patch.y]).T[:, :, None]
    slack, forces = 1e-9 * basis.mesh.p.max(), np.zeros(basis.N)

    def inside(points: Floats) -> Any:
        return ((low - slack <= points) & (points <= high + slack)).all(axis=0)

    for indices, component in zip(basis.split_indices(), patch.vector, strict=True):
        nodes = indices[inside(basis.doflocs[:, indices])]
        places = basis.doflocs[:, nodes].sum(axis=0)
        weights = _simpson_weights(np.sort(places)[::2]) if len(nodes) > 1 else np.ones(1)
        forces[nodes[np.argsort(places)]] = component * weights / weights.sum()
    return forces
