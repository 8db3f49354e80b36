"""The precisions of Matérn fields on meshes, for `sz.GMRF`, and the way from nodes to rows."""

import numpy as np
from scipy import sparse

from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError, require_choice
from spatialzoo.geometry.coordinates import planar_domain
from spatialzoo.geometry.line_mesh import LineMesh
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.geometry.projection import PLANAR
from spatialzoo.geometry.types import Shapes
from spatialzoo.precision import Precision
from spatialzoo.precision.pattern import LinearMap
from spatialzoo.precision.symmetric import as_values, fixed_shape
from spatialzoo.priors.precisions.arguments import definite, parameter
from spatialzoo.priors.precisions.spde import BarrierSpde, Spde

LONG_RANGE = "Use a shorter range, or nodes that are further apart."


def matern_precision(
    mesh: Mesh | LineMesh,
    range: Array = None,
    *,
    sd: Array = None,
    kappa: Array = None,
    tau: Array = None,
    alpha: int = 2,
) -> Precision:
    """The Matérn field of smoothness ν = alpha − d/2 in d dimensions (Lindgren et al. 2011).

        alpha = 1:  Q = T (K²C + G) T
        alpha = 2:  Q = T (K²C + G) C⁻¹ (K²C + G) T

    C and G are the mesh's mass and stiffness, K = diag κ and T = diag τ. Give `range` and `sd`, or
    `kappa` and `tau`. A value for each node, in place of a scalar, makes the field non-stationary.

    Parameters
    ----------
    mesh : Mesh or LineMesh
        From `sz.geometry.make_mesh` or `sz.geometry.make_line_mesh`.
    range : float, array or TensorVariable
        √(8ν) / κ, in the units of the mesh. The correlation there is about 0.14.
    sd : float, array or TensorVariable
        The marginal sd, away from the mesh's rim. By default it is 1.
    kappa, tau : float, array or TensorVariable
        The parameters of the SPDE.
    alpha : {2, 1}
        The power of the operator. With 1 in the plane the field has no finite variance, and `range`
        and `sd` are such that the covariance at a distance r is sd² K₀(2r / range).

    Returns
    -------
    Precision
        For `sz.GMRF`.
    """
    if not isinstance(mesh, Mesh | LineMesh):
        raise InputError(
            f"`mesh` must be a mesh, not a {type(mesh).__name__}. Make one with make_mesh or "
            "make_line_mesh, in sz.geometry."
        )
    require_choice("alpha", alpha, (1, 2))
    spde, size = Spde(mesh.mass(), mesh.stiffness(), mesh.dimension, alpha), len(mesh)
    if range is not None and kappa is None and tau is None:
        sd = parameter("sd", 1.0 if sd is None else sd, size=size)
        kappa, tau = spde.kappa_and_tau(parameter("range", range, size=size), sd)
    elif range is None and sd is None and kappa is not None and tau is not None:
        kappa, tau = parameter("kappa", kappa, size=size), parameter("tau", tau, size=size)
    else:
        raise InputError("Give `range` and `sd`, or else `kappa` and `tau`.")
    return definite(spde.precision(kappa, tau), LONG_RANGE)


def barrier_precision(
    mesh: Mesh,
    domain: Shapes,
    range: Array,
    *,
    sd: Array = 1.0,
    range_fraction: float = 0.2,
) -> Precision:
    """The Matérn field whose correlation goes round barriers (Bakka et al. 2019).

        Q = (2/π) sd⁻² A C̃⁻¹ A,   A = C + Σ (r_k²/8) G_k,   C̃ = Σ r_k² C_k

    k is open space or barrier, and a triangle belongs where its centre lies.

    Parameters
    ----------
    mesh : Mesh
        From `sz.geometry.make_mesh`.
    domain : Polygon or GeoDataFrame
        The open space. If it states no CRS, it is in the mesh's.
    range, sd : float or TensorVariable
        Those of the field in open space.
    range_fraction : float
        The range in the barrier, as a share of `range`.

    Returns
    -------
    Precision
        For `sz.GMRF`.
    """
    if not isinstance(mesh, Mesh):
        raise InputError("A barrier needs a mesh of triangles. Use sz.geometry.make_mesh.")
    crs = None if mesh.crs == PLANAR else mesh.crs
    polygon = planar_domain(domain, crs=crs, to_crs=mesh.crs).polygon
    barrier = BarrierSpde(mesh, polygon, range_fraction)
    kappa, tau = barrier.spde.kappa_and_tau(parameter("range", range), parameter("sd", sd))
    return definite(barrier.precision(kappa, tau), LONG_RANGE)


def project(projector: sparse.sparray, field: Array) -> Array:
    """A field at some points, from its values at the nodes: the sparse product Ax.

    Parameters
    ----------
    projector : sparse matrix
        A, with a row for each point, such as `mesh.projector(points)` gives.
    field : array or TensorVariable
        Its last axis runs over the nodes. Any axes before that, such as years, are kept.

    Returns
    -------
    array or TensorVariable
        Its last axis runs over the points.
    """
    field = as_values(field)
    shape, (points, nodes) = fixed_shape(field), projector.shape
    if shape[-1:] != (nodes,):
        raise InputError(
            f"The projector reads {nodes} nodes, but the field has the shape {shape}. Put the "
            "nodes on its last axis, and use the same mesh for both."
        )
    if len(shape) == 1:
        return LinearMap(projector) @ field
    copies = sparse.eye_array(int(np.prod(shape[:-1])))
    at_points = LinearMap(sparse.kron(copies, projector, "csr")) @ field.ravel()
    return at_points.reshape((*shape[:-1], points))
