"""The landscape and its constructors."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int
from scipy.sparse.csgraph import connected_components

from jaxmeta import display
from jaxmeta.landscape import edges as edge_lists
from jaxmeta.landscape import generators, kernels
from jaxmeta.landscape.labels import by_patch_names
from jaxmeta.landscape.links import Amounts, DenseLinks, Links, check_patches, from_list, is_sparse
from jaxmeta.landscape.movement import RULES
from jaxmeta.landscape.origin import origin_of
from jaxmeta.numerics.checks import (
    FRACTION,
    NONNEGATIVE,
    POSITIVE,
    as_count,
    as_floats,
    as_number,
    as_scalar,
    is_traced,
    require_known,
)
from jaxmeta.numerics.nullable import as_array
from jaxmeta.numerics.tolerances.networks import SYMMETRIC_DISTANCES

if TYPE_CHECKING:
    import matplotlib.axes

_LARGEST_COMPLETE = 10_000


class Landscape(eqx.Module):
    """Patches joined by directed, weighted links. Build one with a class method.

    The links of the basic shapes have weight 1 and run both ways.

    >>> river = jm.Landscape.from_edges([("spring", "pool", 2.0), ("pool", "mouth", 0.5)])
    >>> river.names
    ('spring', 'pool', 'mouth')
    >>> print(river.move([1.0, 1.0, 1.0], "diffusion"))
    [-2.   1.5  0.5]
    """

    links: Links
    _names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @property
    def patches(self) -> int:
        """The number of patches."""
        return self.links.patches

    @property
    def names(self) -> tuple[str, ...]:
        """The patches' names: "0", "1", ... unless others were given."""
        return self._names or tuple(map(str, range(self.patches)))

    @property
    def labels(self) -> Sequence[str] | range:
        """What results call the patches: their names if any were given, or else their numbers."""
        return self._names or range(self.patches)

    @property
    def matrix(self) -> Float[Array, "to from"]:
        """The link weights as a dense matrix whose columns are the sources."""
        return self.links.matrix()

    def move(self, x: Amounts | Sequence[float], movement: str) -> Amounts:
        """The rate of change of `x`, whose last axis is the patches, if it moves at rate 1."""
        require_known("movement rule", movement, RULES)
        x = jnp.asarray(x, dtype=float)
        if x.shape[-1:] != (self.patches,):
            raise ValueError(
                f"x must have a last axis of {self.patches} patches, but got shape {x.shape}."
            )
        return self.links.transport(x, RULES[movement](self.links))

    def plot(
        self, values: Any = None, *, ax: "matplotlib.axes.Axes | None" = None, **options: Any
    ) -> "matplotlib.axes.Axes":
        """Draw the patches and links, on the map if there is one, and return the axes.

        One of the `values` for each patch colours it. They may be a result or a table, of which
        `layer` chooses a part. `label` says what they are, and `cmap`, `norm`, `vmin` and `vmax`
        are Matplotlib's.
        """
        return display.picture(self, ax, {"values": values, **options})

    def _repr_html_(self) -> str:
        weights = self.links.to_scipy().data
        weights = weights[weights != 0]
        extremes = [weights.min(), weights.max()] if len(weights) else []
        names = [str(name) for name in self.labels[: display.MOST_ROWS]]
        rows = {
            "patches": f"{self.patches:,}",
            "names": ", ".join(names + ["…"] * (self.patches > len(names))),
            "links": f"{len(weights):,}",
            "separate pieces": pieces if (pieces := self._pieces()) > 1 else "",
            "weights": " to ".join(dict.fromkeys(f"{x:.4g}" for x in extremes)),
            "read from": origin_of(self).reading,
        }
        return display.table("Landscape", [row for row in rows.items() if row[1]])

    def __repr__(self) -> str:
        reading = origin_of(self).reading
        size = f"{self.patches} patch{'es' * (self.patches > 1)}"
        if not reading:
            return f"Landscape({size})"
        apart = f", in {pieces:,} separate pieces" if (pieces := self._pieces()) > 1 else ""
        return f"Landscape({size}, read from {reading}{apart})"

    def _pieces(self) -> int:
        return connected_components(self.links.to_scipy() != 0, directed=False)[0]

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        source: Literal["row", "column"] | None = None,
        *,
        names: Iterable[Any] | None = None,
    ) -> "Landscape":
        """From a square matrix of link weights, which may be traced, or a SciPy sparse one.

        `source` says whether movement starts at the "row" or at the "column". It must be given.
        """
        _require_source(source)
        if hasattr(matrix, "columns"):
            names = list(matrix.index if names is None else names)
            matrix = as_array(by_patch_names("matrix", matrix, names))
        sparse = scipy.sparse.issparse(matrix)
        weights = matrix if sparse else as_floats("matrix", matrix, NONNEGATIVE)
        if weights.ndim != 2 or not 0 < weights.shape[0] == weights.shape[1]:
            raise ValueError(f"matrix must be square, but got shape {weights.shape}.")
        patches = weights.shape[0]
        weights = weights.T if source == "row" else weights
        names = edge_lists.check_names(names, patches)
        if not sparse and (
            is_traced(matrix) or not is_sparse(patches, int(np.count_nonzero(matrix)))
        ):
            return cls(DenseLinks(weights), names)
        entries = scipy.sparse.coo_array(matrix if sparse else np.asarray(matrix, float), copy=True)
        entries.sum_duplicates()
        ends = (entries.row, entries.col)[:: 1 if source == "row" else -1]
        weights = as_floats("Each stored entry of matrix", entries.data, NONNEGATIVE)
        return cls(from_list(ends[0], ends[1], weights, patches), names)

    @classmethod
    def from_networkx(cls, graph: Any, weight: str | None = "weight") -> "Landscape":
        """From a NetworkX graph, whose nodes name the patches. Parallel edges add up.

        Edges have weight 1 if none has the attribute `weight`, and undirected ones run both ways.
        """
        import networkx

        given = [x is not None for *_, x in graph.edges(data=weight)] if weight else []
        if not all(given) and (any(given) or weight != "weight"):
            raise ValueError(
                f"{given.count(False)} of {len(given)} edges have no attribute {weight!r}."
            )
        matrix = networkx.to_scipy_sparse_array(graph, weight=weight, dtype=float)  # pyright: ignore[reportArgumentType]
        return cls.from_matrix(matrix, "row", names=graph.nodes)

    @classmethod
    def from_coordinates(
        cls,
        coordinates: Any,
        scale: Any,
        kernel: str = "exponential",
        *,
        geographic: bool = False,
        cutoff: float | None = None,
        names: Iterable[Any] | None = None,
    ) -> "Landscape":
        """From a row of coordinates for each patch. `scale` may be traced.

        With x = distance / scale, the "exponential" kernel is exp(-x), the "gaussian" one
        exp(-x^2 / 2), and the "fat_tailed" one 1 / (1 + x^2)^2. No patch is linked to itself, or to
        one beyond `cutoff`. If `geographic`, rows are (longitude, latitude) and lengths are km.
        """
        if names is None and hasattr(coordinates, "columns"):
            names = coordinates.index
        pairs, distances = kernels.neighbours(coordinates, geographic, cutoff)
        return both_ways(pairs, len(coordinates), kernels.weights(distances, scale, kernel), names)

    @classmethod
    def from_distances(
        cls,
        distances: Any,
        scale: Any,
        kernel: str = "exponential",
        *,
        source: Literal["row", "column"] | None = None,
        cutoff: float | None = None,
        names: Iterable[Any] | None = None,
    ) -> "Landscape":
        """`from_coordinates`, for a matrix of distances. Unless it is symmetric, give `source`."""
        if hasattr(distances, "columns"):
            names = list(distances.index if names is None else names)
            distances = as_array(by_patch_names("distances", distances, names))
        as_floats("distances", distances, NONNEGATIVE)
        table = np.asarray(distances, float)
        if table.ndim != 2 or not 0 < len(table) == table.shape[1]:
            raise ValueError(f"distances must be square, but got shape {table.shape}.")
        if source is None and np.allclose(table, table.T, rtol=SYMMETRIC_DISTANCES, atol=0):
            source = "row"
        _require_source(source)
        reach = np.inf if cutoff is None else as_number("cutoff", cutoff, POSITIVE)
        table = table if source == "row" else table.T
        sources, targets = np.nonzero((table <= reach) & ~np.eye(len(table), dtype=bool))
        weights = kernels.weights(table[sources, targets], scale, kernel)
        names = edge_lists.check_names(names, len(table))
        return cls(from_list(sources, targets, weights, len(table)), names)

    @classmethod
    def from_edges(
        cls,
        edges: Iterable[Sequence[Any]],
        weights: Any = None,
        *,
        patches: int | None = None,
        names: Iterable[Any] | None = None,
        directed: bool = True,
    ) -> "Landscape":
        """From (source, target) or (source, target, weight) entries. Weights may be traced.

        Patches are numbers from 0, or names in order of first mention. `patches` or `names` adds
        those that have no link, and `names` fixes their order. With `directed=False` each edge
        runs both ways.
        """
        parsed = edge_lists.parse(edges, weights, patches, names, directed)
        return cls(
            from_list(parsed.sources, parsed.targets, parsed.weights, parsed.patches), parsed.names
        )

    @classmethod
    def complete(cls, patches: int) -> "Landscape":
        """Every patch linked to every other."""
        if check_patches(patches) > _LARGEST_COMPLETE:
            raise ValueError(
                f"A complete landscape may have {_LARGEST_COMPLETE:,} patches, but got {patches:,}."
            )
        return cls.from_matrix(1 - np.eye(patches), "column")

    @classmethod
    def chain(cls, patches: int) -> "Landscape":
        """Patches in a line."""
        return cls.lattice(1, check_patches(patches))

    @classmethod
    def ring(cls, patches: int) -> "Landscape":
        """Patches in a circle."""
        return cls.lattice(1, check_patches(patches), periodic=True)

    @classmethod
    def star(cls, patches: int) -> "Landscape":
        """Patch 0 linked to each of the others."""
        others = np.arange(1, check_patches(patches))
        return both_ways(np.c_[np.zeros_like(others), others], patches)

    @classmethod
    def lattice(
        cls, rows: int, columns: int | None = None, *, periodic: bool = False
    ) -> "Landscape":
        """A grid numbered row by row, each patch linked to its four neighbours.

        It is square unless `columns` is given. With `periodic=True` opposite sides are joined.
        """
        rows = as_count("rows", rows)
        columns = rows if columns is None else as_count("columns", columns)
        grid = np.arange(check_patches(rows * columns)).reshape(rows, columns)
        pairs = []
        for lines in (grid, grid.T):
            # With two patches in a line, the link round the back would repeat the direct one.
            wraps = periodic and len(lines) > 2
            path = np.r_[lines, lines[:1]] if wraps else lines
            pairs.append(np.c_[path[:-1].ravel(), path[1:].ravel()])
        return both_ways(np.concatenate(pairs), grid.size)

    @classmethod
    def random_geometric(cls, patches: int, radius: float, seed: int = 0) -> "Landscape":
        """Patches at `np.random.default_rng(seed).random((patches, 2))`, linked within `radius`."""
        points = np.random.default_rng(seed).random((check_patches(patches), 2))
        radius = as_number("radius", radius, POSITIVE)
        return both_ways(kernels.neighbours(points, False, radius)[0], patches)

    @classmethod
    def small_world(
        cls, patches: int, neighbours: int = 4, rewiring: float = 0.1, seed: int = 0
    ) -> "Landscape":
        """A ring with `neighbours` for each patch, and a fraction of the links moved at random."""
        sizes = check_patches(patches), as_count("neighbours", neighbours)
        chance = as_number("rewiring", rewiring, FRACTION)
        return both_ways(
            generators.small_world(*sizes, chance, np.random.default_rng(seed)), patches
        )

    @classmethod
    def scale_free(cls, patches: int, links: int = 2, seed: int = 0) -> "Landscape":
        """Each patch in turn adds `links`, and prefers patches that already have many."""
        sizes = check_patches(patches), as_count("links", links)
        return both_ways(generators.scale_free(*sizes, np.random.default_rng(seed)), patches)

    @classmethod
    def river(
        cls, patches: int, upstream: Any = 0.0, seed: int = 0, *, branching: float = 0.3
    ) -> "Landscape":
        """A random tree that drains to patch 0. About a fraction `branching` are confluences.

        Links have weight 1 downstream, and `upstream`, which may be traced, against the flow.
        """
        chance = as_number("branching", branching, FRACTION)
        pairs = generators.river(check_patches(patches), chance, np.random.default_rng(seed))
        weights = jnp.repeat(
            jnp.append(1, as_scalar("upstream", upstream, NONNEGATIVE)), len(pairs)
        )
        sources, targets = np.r_[pairs, pairs[:, ::-1]].T
        return cls(from_list(sources, targets, weights, patches))


def _require_source(source: Any) -> None:
    if source not in ("row", "column"):
        raise ValueError(
            'source must be "row" (matrix[i, j] leads from i to j) or "column" '
            f"(from j to i), but got {source!r}. The direction is never guessed."
        )


def require_landscape(value: Any) -> None:
    """Raise unless a model's first argument is a landscape."""
    if not isinstance(value, Landscape):
        raise TypeError(
            "The first argument must be a Landscape, such as jm.Landscape.complete(2), "
            f"but got {type(value).__name__}."
        )


def both_ways(
    pairs: Int[np.ndarray, "link 2"],
    patches: int,
    weights: Array | None = None,
    names: Iterable[Any] | None = None,
) -> Landscape:
    """The landscape in which each of these pairs of patches is linked in both directions."""
    sources, targets = np.r_[pairs, pairs[:, ::-1]].T
    both = as_floats("weights", np.ones(len(sources))) if weights is None else jnp.tile(weights, 2)
    links = from_list(sources, targets, both, patches)
    return Landscape(links, edge_lists.check_names(names, patches))
