"""Light in tissue: the diffusion equation with a Robin boundary, by linear finite elements."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxfilt.core.arguments import finite_array, positive_number
from jaxfilt.errors import InputError, warn
from jaxfilt.optics.mesh import Points, Surface, checked_mesh, disc_mesh

_TISSUE_IN_AIR = 2.95  # the boundary's A, for a refractive index of 1.4
_ELEMENTS_PER_DECAY = {2: 8, 3: 2.5}  # across the length in which light falls by e
_MOST_NODES = {2: 60_000, 3: 25_000}  # that refining may lead to
_LEAST_RINGS = 40
_FARTHEST_FIBRE = 0.02  # from the surface, over the body's size


def _property(value: Any, name: str, nodes: int | None) -> Float[np.ndarray, "..."]:
    array = finite_array(value, name).astype(float).squeeze()
    if array.shape not in ((), (nodes,)):
        nodal = f", or {nodes} with one for each node" if nodes else " for a disc"
        raise InputError(f"{name} has shape {array.shape}. Give one number{nodal}.", name)
    if array.min() <= 0:
        raise InputError(f"{name} must be positive, but is as low as {array.min():g}.", name)
    return array


class Medium:
    """A body and how it absorbs and scatters light: a disc at the origin, or a mesh.

    Args:
        mua_per_mm: Absorption; one number, or one for each of `nodes_mm`.
        musp_per_mm: Reduced scattering, likewise.
        radius_mm: Of a disc.
        nodes_mm: Or a mesh's nodes, as (nodes, 2) or (nodes, 3).
        elements: Its triangles or tetrahedra, as rows of node numbers.
        boundary_a: The A of Φ + 2AD ∂Φ/∂n = 0. The default is for tissue in air.
        mua_emission_per_mm: At the dye's wavelength, if it differs.
        musp_emission_per_mm: Likewise.
        element_mm: A disc is meshed, and a mesh halved, down to this size. By default it follows
            how fast the light decays.

    Attributes:
        nodes_mm: Those of the mesh that is solved on. They begin with the used ones of yours.
    """

    def __init__(
        self,
        mua_per_mm: ArrayLike,
        musp_per_mm: ArrayLike,
        *,
        radius_mm: float | None = None,
        nodes_mm: ArrayLike | None = None,
        elements: ArrayLike | None = None,
        boundary_a: float = _TISSUE_IN_AIR,
        mua_emission_per_mm: ArrayLike | None = None,
        musp_emission_per_mm: ArrayLike | None = None,
        element_mm: float | None = None,
    ) -> None:
        if (nodes_mm is None) != (elements is None) or (radius_mm is None and nodes_mm is None):
            raise InputError("Give radius_mm for a disc, or both nodes_mm and elements for a mesh.")
        mesh, kept = (None, None) if nodes_mm is None else checked_mesh(nodes_mm, elements)
        given = {
            "mua_per_mm": mua_per_mm,
            "musp_per_mm": musp_per_mm,
            "mua_emission_per_mm": mua_per_mm
            if mua_emission_per_mm is None
            else mua_emission_per_mm,
            "musp_emission_per_mm": musp_per_mm
            if musp_emission_per_mm is None
            else musp_emission_per_mm,
        }
        count = None if nodes_mm is None else np.shape(nodes_mm)[0]
        values = [_property(value, name, count) for name, value in given.items()]
        mua, musp = (float(np.median(x)) for x in values[:2])
        if musp < 3 * mua or musp > 6:
            warn(
                f"With mua_per_mm {mua:g} and musp_per_mm {musp:g}, this is not tissue in which "
                "light diffuses. Check their order, and that they are in 1/mm."
            )
        self.boundary_a = positive_number(boundary_a, "boundary_a")
        dim, decay = mesh.dim if mesh else 2, (3 * mua * (mua + musp)) ** -0.5
        wanted = decay / _ELEMENTS_PER_DECAY[dim]
        wanted = wanted if element_mm is None else positive_number(element_mm, "element_mm")
        if mesh is None:
            radius = positive_number(radius_mm, "radius_mm")
            if element_mm is None:
                wanted = np.clip(
                    wanted, radius * (3 / _MOST_NODES[2]) ** 0.5, radius / _LEAST_RINGS
                )
            mesh = disc_mesh(radius, wanted)
        nodal = np.stack([x[kept] if x.ndim else np.full(len(mesh.nodes), x) for x in values])
        while mesh.spacing > 1.3 * wanted and (
            element_mm or len(mesh.nodes) * 2**dim <= _MOST_NODES[dim]
        ):
            mesh, ends = mesh.refined()
            nodal = np.hstack([nodal, nodal[:, ends].mean(axis=1)])
        self._mesh, self.nodes_mm = mesh, mesh.nodes
        self._excitation, self._emission = nodal[:2], nodal[2:]

    def _solver(self, mua: Float[np.ndarray, " nodes"], musp: Float[np.ndarray, " nodes"]) -> Any:
        import skfem
        from scipy.sparse.linalg import splu
        from skfem.helpers import dot, grad

        mesh = self._mesh.for_assembly()
        basis = skfem.Basis(mesh, mesh.elem(), intorder=2)
        inside = skfem.BilinearForm(lambda u, v, w: w.D * dot(grad(u), grad(v)) + w.mua * u * v)
        matrix = inside.assemble(basis, D=1 / (3 * (mua + musp)), mua=mua)
        escape = skfem.BilinearForm(lambda u, v, _: u * v / (2 * self.boundary_a))
        matrix += escape.assemble(basis.boundary())
        # It is positive definite, so pivoting would only spoil the ordering.
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    @functools.cached_property
    def _solvers(self) -> tuple[Any, Any]:
        first = self._solver(*self._excitation)
        same = np.array_equal(self._excitation, self._emission)
        return first, first if same else self._solver(*self._emission)

    def _points(self, value: ArrayLike, name: str) -> Points:
        points = finite_array(value, name).astype(float)
        if points.ndim != 2 or points.shape[1] != self._mesh.dim or not len(points):
            raise InputError(
                f"{name} has shape {points.shape}. Give a row of {self._mesh.dim} coordinates for "
                "each.",
                name,
            )
        return points

    def fluence(
        self, points_mm: ArrayLike, *, emission: bool = False
    ) -> Float[np.ndarray, "points nodes"]:
        """At `nodes_mm`, from a source of unit power at each point, at either wavelength."""
        loads = self._mesh.interpolation(self._points(points_mm, "points_mm"))
        return self._solvers[emission].solve(loads.T.toarray()).T

    @functools.cached_property
    def _surface(self) -> Surface:
        return Surface(self._mesh)

    def _fibres(self, value: ArrayLike, name: str) -> tuple[Points, Points]:
        """Where each meets the surface, and where the light that it sends in first scatters."""
        given = self._points(value, name)
        on, inward = map(np.array, zip(*map(self._surface.nearest, given), strict=True))
        gaps = np.linalg.norm(on - given, axis=1)
        if gaps.max() > _FARTHEST_FIBRE * np.ptp(self.nodes_mm, axis=0).max():
            k = int(np.argmax(gaps))
            raise InputError(
                f"Row {k} of {name}, {given[k].round(3).tolist()}, lies {gaps[k]:.3g} mm off the "
                "surface. Fibres must be on it, in mm and with the same origin.",
                name,
            )
        return on, on + inward / (self._mesh.interpolation(on) @ self._excitation[1])[:, None]
