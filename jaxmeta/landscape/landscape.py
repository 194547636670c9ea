"""The landscape and its constructors."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxmeta.landscape import edges as edge_lists
from jaxmeta.landscape.links import Amounts, DenseLinks, Links, from_list
from jaxmeta.landscape.movement import RULES
from jaxmeta.numerics.checks import NONNEGATIVE, as_count, as_floats, require_known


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

    def operator(self, movement: str) -> "scipy.sparse.csr_array":
        """The matrix of `move` for SciPy. The weights must not be traced."""
        with jax.core.eval_context():
            scale = np.asarray(RULES[movement](self.links))
            links = self.links.to_scipy()
        links = links - scipy.sparse.diags_array(links.diagonal())
        operator = scipy.sparse.csr_array((links - scipy.sparse.diags_array(links.sum(0))) * scale)
        operator.eliminate_zeros()
        return operator

    def __repr__(self) -> str:
        return f"Landscape({self.patches} patch{'es' * (self.patches > 1)})"

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        source: Literal["row", "column"] | None = None,
        *,
        names: Iterable[Any] | None = None,
    ) -> "Landscape":
        """From a square matrix of link weights, which may be traced.

        `source` says whether movement starts at the "row" or at the "column". It must be given.
        """
        if source not in ("row", "column"):
            raise ValueError(
                'source must be "row" (matrix[i, j] leads from i to j) or "column" '
                f"(from j to i), but got {source!r}. The direction is never guessed."
            )
        if hasattr(matrix, "columns"):
            names = list(matrix.index if names is None else names)
            for axis in (0, 1):
                matrix = edge_lists.by_patch_name("matrix", matrix, names, axis)
        weights = as_floats("matrix", matrix, NONNEGATIVE)
        if weights.ndim != 2 or not 0 < weights.shape[0] == weights.shape[1]:
            raise ValueError(f"matrix must be square, but got shape {weights.shape}.")
        links = DenseLinks(weights.T if source == "row" else weights)
        return cls(links, edge_lists.check_names(names, links.patches))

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
        return cls.from_matrix(1 - np.eye(as_count("patches", patches)), "column")

    @classmethod
    def chain(cls, patches: int) -> "Landscape":
        """Patches in a line."""
        return cls.lattice(1, as_count("patches", patches))

    @classmethod
    def ring(cls, patches: int) -> "Landscape":
        """Patches in a circle."""
        return cls.lattice(1, as_count("patches", patches), periodic=True)

    @classmethod
    def star(cls, patches: int) -> "Landscape":
        """Patch 0 linked to each of the others."""
        others = np.arange(1, as_count("patches", patches))
        return cls._both_ways(np.c_[np.zeros_like(others), others], patches)

    @classmethod
    def lattice(
        cls, rows: int, columns: int | None = None, *, periodic: bool = False
    ) -> "Landscape":
        """A grid numbered row by row, each patch linked to its four neighbours.

        It is square unless `columns` is given. With `periodic=True` opposite sides are joined.
        """
        rows = as_count("rows", rows)
        columns = rows if columns is None else as_count("columns", columns)
        grid = np.arange(rows * columns).reshape(rows, columns)
        pairs = []
        for lines in (grid, grid.T):
            # With two patches in a line, the link round the back would repeat the direct one.
            wraps = periodic and len(lines) > 2
            path = np.r_[lines, lines[:1]] if wraps else lines
            pairs.append(np.c_[path[:-1].ravel(), path[1:].ravel()])
        return cls._both_ways(np.concatenate(pairs), grid.size)

    @classmethod
    def _both_ways(cls, pairs: Int[np.ndarray, "link 2"], patches: int) -> "Landscape":
        sources, targets = np.r_[pairs, pairs[:, ::-1]].T
        return cls(from_list(sources, targets, jnp.ones(len(sources)), patches))


def require_landscape(value: Any) -> None:
    """Raise unless a model's first argument is a landscape."""
    if not isinstance(value, Landscape):
        raise TypeError(
            "The first argument must be a Landscape, such as jm.Landscape.complete(2), "
            f"but got {type(value).__name__}."
        )
