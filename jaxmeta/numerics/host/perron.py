"""The spectral radius and eigenvectors of a large, sparse, non-negative matrix."""

import hashlib
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxmeta.numerics.host import graphs, multigrid
from jaxmeta.numerics.host.factors import decomposed
from jaxmeta.numerics.tolerances import networks as limits

Vector = Float[np.ndarray, " n"]

_latest: dict[bytes, tuple[float, Vector, Vector, Vector, Vector]] = {}


class Pair(NamedTuple):
    value: float
    left: Vector
    right: Vector


def root(entries: Any) -> tuple[float, Vector, Vector, Vector, Vector]:
    """The radius; its eigenvectors; and those without the entries on no cycle. NaN if not found."""
    n = entries.size
    nothing = np.full(entries.size, np.nan)
    if not (np.isfinite(entries.values) & (entries.values >= 0)).all():
        return np.nan, nothing, nothing, nothing, nothing
    A = graphs.matrix(entries)
    if n < limits.WORTH_KEEPING:
        return _root(A)
    # Where nobody survives a step, persistence asks twice for the root of one matrix.
    key = hashlib.sha256(b"".join((A.indptr.data, A.indices.data, A.data.data))).digest()
    if key not in _latest:
        _latest[key] = _root(A)
    if len(_latest) > 2:
        del _latest[next(iter(_latest))]
    return _latest[key]


def _root(A: sparse.csr_array) -> tuple[float, Vector, Vector, Vector, Vector]:
    n = len(A.indptr) - 1
    nothing = np.full(n, np.nan)
    count, labels = csgraph.connected_components(A, connection="strong")
    if count == 1:
        value, left, right = _irreducible(A)
        return value, left, right, left, right
    links = A.tocoo()
    inside = labels[links.row] == labels[links.col]
    part = sparse.csr_array((links.data[inside], (links.row[inside], links.col[inside])), (n, n))
    radii, pairs = _radii(part, labels)
    if not (value := float(radii.max())) > 0:
        return value, nothing, nothing, nothing, nothing
    leading = np.flatnonzero(radii >= value * (1 - limits.TIED_RADII))
    core = np.flatnonzero(np.isin(labels, leading))
    own = np.zeros((2, n))
    if len(leading) > 1:
        own[:, core] = _by_inversion(part[core][:, core], value)
        whole = own if inside.all() else _by_inversion(A, value)
        return value, whole[0], whole[1], own[0], own[1]
    own[:, core] = (pairs.get(int(leading[0])) or _irreducible(part[core][:, core]))[1:]
    left = _spread(sparse.csr_array(A.T), value, core, own[0])
    right = _spread(A, value, core, own[1])
    return value, left, right, left, right


def _upper_bounds(part: sparse.csr_array, labels: np.ndarray, steps: int) -> Vector:
    """For any positive x, no radius exceeds the greatest (A x) / x (Collatz and Wielandt)."""

    def greatest(ratios: Vector) -> Vector:
        bounds = np.zeros(labels.max() + 1)
        np.maximum.at(bounds, labels, ratios)
        return bounds

    x = np.ones(len(labels))
    sums = greatest(part @ x)[labels]
    sums[sums == 0] = 1
    for _ in range(steps):
        x += part @ x / sums
    return greatest(part @ x / x)


def _small_radii(part: sparse.csr_array, sizes: np.ndarray, wanted: np.ndarray) -> Vector:
    """Those of the wanted blocks along the diagonal, and 0 for the others."""
    radii = np.zeros(len(sizes))
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[wanted]):
        chosen = np.flatnonzero(wanted & (sizes == size))
        links = part[(starts[chosen, None] + np.arange(size)).ravel()].tocoo()
        block, rows = np.divmod(links.row, size)
        blocks = np.zeros((len(chosen), size, size))
        blocks[block, rows, links.col - starts[chosen[block]]] = links.data
        radii[chosen] = np.linalg.eigvals(blocks).real.max(axis=1)
    return radii


def _radii(part: sparse.csr_array, labels: np.ndarray) -> tuple[Vector, dict[int, Pair]]:
    """That of each component, or 0 for one that cannot be the greatest."""
    sizes = np.bincount(labels)
    ends = np.cumsum(sizes)
    large = np.flatnonzero(sizes > limits.SMALL_COMPONENT)
    bounds = _upper_bounds(part, labels, limits.BOUNDING_STEPS if len(large) > 1 else 0)
    order = np.argsort(labels, kind="stable")
    part = part[order][:, order]
    pairs: dict[int, Pair] = {}
    # A raster may repeat one shape thousands of times.
    shapes: dict[tuple[bytes, ...], Pair] = {}
    best = 0.0
    for label in large[np.argsort(-bounds[large])]:
        if bounds[label] < best * (1 - limits.TIED_RADII):
            break
        nodes = slice(ends[label] - sizes[label], ends[label])
        block = part[nodes, nodes]
        shape = block.indptr.tobytes(), block.indices.tobytes(), block.data.tobytes()
        if shape not in shapes:
            shapes[shape] = _irreducible(block)
        pairs[label] = shapes[shape]
        best = max(best, pairs[label].value)
    radii = _small_radii(
        part, sizes, (sizes <= limits.SMALL_COMPONENT) & (bounds >= best * (1 - limits.TIED_RADII))
    )
    radii[list(pairs)] = [pair.value for pair in pairs.values()]
    return radii, pairs


def _irreducible(A: sparse.csr_array) -> Pair:
    """A map by multigrid. Others by powers if they converge fast, ARPACK, or inverse iteration."""
    if A.diagonal().size == 1:
        return Pair(float(A.sum()), np.ones(1), np.ones(1))
    A.sort_indices()
    transposed = sparse.csr_array(A.T)
    lists = ((x.indptr, x.indices, x.data) for x in (A, transposed))
    symmetric = all(np.array_equal(*pair) for pair in zip(*lists, strict=True))
    if multigrid.suits(A) and (pair := _by_multigrid(A, symmetric)):
        return pair
    for method in (_by_powers, _by_arpack):
        if (right := method(A, symmetric)) is None:
            continue
        if (left := right if symmetric else method(transposed, False)) is None:
            continue
        value = float(left @ (A @ right) / (left @ right))
        if np.linalg.norm(left) * np.linalg.norm(right) < limits.WORST_CONDITION * (left @ right):
            return Pair(value, left, right)
    return _by_noda(A)


def _by_multigrid(A: sparse.csr_array, symmetric: bool) -> Pair | None:
    """For a matrix that a change of units makes symmetric, as with unequal patches on a map."""
    logs = np.zeros(A.diagonal().size)
    if not symmetric:
        links = A.tocoo()
        entries = SimpleNamespace(
            rows=links.row, columns=links.col, values=links.data, size=len(logs)
        )
        logs = graphs.potential(entries)
        if np.ptp(logs) > limits.WIDEST_UNITS:
            return None
        links.data = links.data * np.exp(logs[links.col] - logs[links.row])
        A = sparse.csr_array(links)
        if (abs(A - A.T) - limits.ASYMMETRY * A).max() > 0:
            return None
        A = (A + A.T) / 2
    x = multigrid.leading_vector(A)
    if x is None or x.min() < -limits.MULTIGRID_UNDERSHOOT * x.max():
        return None
    value = float(x @ (A @ x))
    left, right = (np.maximum(x, 0) * np.exp(sign * logs) for sign in (-1, 1))
    return Pair(value, left / left.sum(), right / right.sum())


def _by_powers(A: sparse.csr_array, symmetric: bool) -> Vector | None:
    x = np.full(A.diagonal().size, 1 / A.diagonal().size)
    last = np.inf
    while True:
        for _ in range(limits.POWERS_A_ROUND - 1):
            x = A @ x
            x /= x.sum()
        y = A @ x
        y /= y.sum()
        if (change := np.abs(y - x).sum()) < limits.PERRON_ERROR:
            return y
        if not change < last / limits.LEAST_GAIN_A_ROUND:
            return None
        x = y
        last = change


def _by_arpack(A: sparse.csr_array, symmetric: bool) -> Vector | None:
    if (n := A.diagonal().size) < limits.FEWEST_FOR_ARPACK:
        return None
    solver, which = (linalg.eigsh, "LA") if symmetric else (linalg.eigs, "LR")
    restarts = limits.THIN_RESTARTS if graphs.is_thin(A) else limits.MOST_RESTARTS
    options: Any = dict(v0=np.ones(n), tol=limits.PERRON_ERROR, maxiter=restarts)
    try:
        x = solver(A, 1, which=which, **options)[1][:, 0]
    except linalg.ArpackError:
        return None
    x = (x / x.sum()).real
    return np.maximum(x, 0) if x.min() > -limits.ARPACK_UNDERSHOOT * x.max() else None


def _factors(A: sparse.csr_array, shift: float) -> Any:
    """Those of shift I - A. Above the radius it is an M-matrix, which needs no pivoting."""
    matrix = sparse.csc_array(shift * sparse.eye_array(A.diagonal().size) - A)
    return decomposed(matrix, pivoting=0)


def _by_noda(A: sparse.csr_array) -> Pair:
    """Rescale until all rows have one sum, which the radius always lies between (Noda 1971).

    A solve with a shift is positive exactly if the shift is above the radius, so bolder shifts than
    Noda's can be tried, and bisect.
    """
    links = A.tocoo()
    ones = np.ones(A.diagonal().size)
    logs = 0 * ones
    lower = A.sum(axis=1).min()
    upper = A.sum(axis=1).max()
    shift = upper
    last = np.inf
    for _ in range(limits.NODA_STEPS):
        values = links.data * np.exp(logs[links.col] - logs[links.row])
        B = sparse.csr_array((values, (links.row, links.col)), A.shape)
        shift *= 1 + limits.NODA_MARGIN
        if (found := _inverse_powers(B, shift)) is None:
            lower = min(shift, upper)
            shift = (shift + upper) / 2
            continue
        left, x, rates = found
        value = float(left @ (B @ x) / (left @ x))
        # Each row's share of the error, by its weight in the eigenvalue.
        doubt = (left * x) @ np.abs(rates - value) / (left @ x)
        lower = min(max(lower, rates.min()), value)
        upper = min(shift, rates.max())
        if max(doubt, (upper - value) / limits.LOOSEST_BOUND) <= limits.PERRON_ERROR * value:
            return Pair(value, _from_logs(np.log(left) - logs), _from_logs(np.log(x) + logs))
        logs += np.log(x)
        # The two-sided estimate is far better than either bound, once it has stopped drifting.
        steady = abs(value - last) < (upper - lower) / 10 and doubt < (upper - value) / 10
        shift = min(upper, value + 3 * doubt) if steady or last == np.inf else (lower + upper) / 2
        last = value
    return Pair(np.nan, np.nan * ones, np.nan * ones)


def _inverse_powers(A: sparse.csr_array, shift: float) -> tuple[Vector, Vector, Vector] | None:
    """Left and right vectors, and the right one's growth rates; None if the shift is too low."""
    try:
        factors = _factors(A, shift)
    except RuntimeError:
        return None
    found = None
    left = x = np.ones(A.diagonal().size)
    for _ in range(limits.NODA_SOLVES):
        y = factors.solve(x)
        left = factors.solve(left / left.max(), "T")
        if not (_is_positive(y) and _is_positive(left)):
            break
        found = left / left.max(), y / y.max(), shift - x / y
        x = found[1]
    return found


def _is_positive(x: Vector) -> bool:
    return bool(np.isfinite(x).all() and x.min() > limits.WIDEST_VECTOR * x.max() > 0)


def _from_logs(logs: Vector) -> Vector:
    x = np.exp(logs - logs.max())
    return x / x.sum()


def _by_inversion(A: sparse.csr_array, value: float) -> tuple[Vector, Vector]:
    """Where components tie: the vectors that an even start tends to."""
    factors = _factors(A, value * (1 + limits.TIE_MARGIN))

    def iterate(x: Vector, side: str) -> Vector:
        last = x
        for _ in range(limits.TIE_SOLVES):
            last = x
            x = factors.solve(x, side)
            x /= x.sum()
        # Rounding in the factors shifts the components' shares alike at each solve. Undo that.
        return np.maximum(last - (limits.TIE_SOLVES - 1) * (x - last), 0)

    right = iterate(np.ones(A.diagonal().size), "N")
    return iterate(right, "T"), right


def _spread(A: sparse.csr_array, value: float, core: np.ndarray, x: Vector) -> Vector:
    """The eigenvector `x` of the leading component, continued to all that it supplies."""
    reached = csgraph.breadth_first_order(sparse.csr_array(A.T), core[0])[0]
    rest = np.sort(np.setdiff1d(reached, core, assume_unique=True))
    x = x.copy()
    if len(rest):
        block = A[rest][:, rest]
        supply = (A @ x)[rest]
        if graphs.is_thin(block):
            x[rest] = _factors(block, value).solve(supply)
        else:
            shifted = value * sparse.eye_array(len(rest)) - block
            x[rest], failed = linalg.gmres(
                shifted,
                supply,
                rtol=limits.SPREAD_RESIDUAL,
                restart=limits.SPREAD_BASIS,
                maxiter=limits.SPREAD_RESTARTS,
            )
            x *= np.nan if failed else 1
    return np.maximum(x, 0) / x.sum()
