"""The sparse op beside CHOLMOD, and its growth along a line."""

import ctypes
import re
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pytensor
import pytensor.tensor as pt
import shapely
from harness import Missing, Row, apart, options
from scipy import sparse
from threadpoolctl import threadpool_info

import spatialzoo as sz
from spatialzoo.geometry.line_mesh import LineMesh
from spatialzoo.precision import Symmetric, analysis
from spatialzoo.priors.precisions.spde import Spde


def _fastest(*functions: Callable) -> list[float]:
    """Each one's best CPU time, taking them in turn so that all meet the same conditions."""
    rounds, began = [], time.process_time()
    while len(rounds) < 3 or time.process_time() - began < 2:
        marks = [time.process_time()]
        for function in functions:
            function()
            marks.append(time.process_time())
        rounds.append(np.diff(marks))
    return list(np.min(rounds, axis=0))


def _resident(key: str) -> int:
    return 1024 * int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _extra_bytes(function: Callable) -> int:
    """The rise in resident memory during a call. Freed memory is handed back first."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _resident("VmRSS")
    function()
    return _resident("VmHWM") - before


class _AnyPattern:
    size, plan = None, pt.lvector()


def _value_and_gradient() -> Callable:
    values = pt.dvector()
    log_det = Symmetric(_AnyPattern, values).cholesky().log_det()
    return pytensor.function([_AnyPattern.plan, values], [log_det, pt.grad(log_det, values)])


def _analysed_by_cholmod(matrix: sparse.csc_matrix, nodes: int) -> list:
    from sksparse.cholmod import analyze

    modes = ["supernodal", "simplicial"] if nodes < 1e5 else ["supernodal"]
    return [analyze(matrix, mode, ordering_method="best") for mode in modes]


def _on_mesh(nodes: int) -> Row:
    mesh = sz.geometry.make_mesh(domain=shapely.box(0, 0, 1, 1), edge=1.3 / nodes**0.5, margin=0)
    matrix = Spde(mesh.mass(), mesh.stiffness(), 2).precision(10.0, 1.0).matrix
    whole, plan = sparse.csc_matrix(matrix.to_sparse()), matrix.pattern.plan
    with_gradient = partial(_value_and_gradient(), plan, matrix.values)
    theirs = [] if options.ours_only else _analysed_by_cholmod(whole, nodes)
    own, both, *others = _fastest(
        matrix.cholesky, with_gradient, *(partial(each.cholesky_inplace, whole) for each in theirs)
    )
    memory = _extra_bytes(with_gradient) / (8 * plan[analysis.FACTOR_SIZE])
    row = Row(
        f"Factorisation, mesh of {len(mesh):,} nodes",
        f"{1000 * own:.3g} ms; with the gradient, {both / own:.1f} times that, "
        f"in {memory:.1f} times the factor's size",
    )
    if not theirs:
        return row
    np.testing.assert_allclose(with_gradient()[0], theirs[0].logdet(), rtol=1e-8)
    cholmod = min(others)
    result = f"{own / cholmod:.2f} times its time"
    return row._replace(peer=f"CHOLMOD: {1000 * cholmod:.4g} ms", result=result)


def _require_cholmod() -> None:
    try:
        import sksparse.cholmod  # noqa: F401
    except ImportError:
        raise Missing("scikit-sparse below 0.5") from None
    loaded = [library["filepath"] for library in threadpool_info() if library["user_api"] == "blas"]
    if all(".libs" in path for path in loaded):  # only those inside NumPy's and SciPy's wheels
        raise Missing("an optimised BLAS for CHOLMOD, such as OpenBLAS")


def factorisation() -> Iterator[Row]:
    if not options.ours_only:
        _require_cholmod()
    for nodes in [2_000] if options.tiny else [2_000, 20_000, 200_000]:
        yield apart(_on_mesh, nodes)


def _on_line(nodes: int) -> tuple[float, float]:
    mesh, compiled = LineMesh([np.arange(nodes)]), _value_and_gradient()
    matrix = Spde(mesh.mass(), mesh.stiffness(), 1).precision(0.1, 1.0).matrix
    call = partial(compiled, matrix.pattern.plan, matrix.values)
    return _fastest(call)[0] / nodes, (_extra_bytes(call) + matrix.pattern.plan.nbytes) / nodes


def line() -> Iterator[Row]:
    seconds, memory = zip(*(apart(_on_line, nodes) for nodes in (10**4, 10**5, 10**6)), strict=True)
    shown = (
        ", ".join(f"{1e9 * each:.0f}" for each in seconds),
        ", ".join(f"{x:.0f}" for x in memory),
    )
    growth = seconds[-1] / seconds[0], memory[-1] / memory[0]
    yield Row(
        "Value and gradient on lines of 10⁴, 10⁵ and 10⁶ nodes",
        "{} ns and {} bytes a node".format(*shown),
        "",
        "a node costs {:.2f} times the time and {:.2f} times the memory".format(*growth),
    )
