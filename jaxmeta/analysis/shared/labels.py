"""Words that survive `jit` and `vmap`: a result's status and kind."""

from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from jaxmeta.numerics.backend import xp
from jaxmeta.numerics.checks import is_traced, require_known


class Label(eqx.Module):
    """One word of a vocabulary, or an array of them. It compares equal to the word."""

    code: Int[Array, "*batch"]
    vocabulary: ClassVar[dict[str, str]]

    @classmethod
    def first(cls, *cases: tuple[Any, "str | Self"], otherwise: "str | Self") -> Self:
        """The word of the first (condition, word) whose condition holds."""
        code = xp.asarray(cls._code_of(otherwise))
        for condition, word in reversed(cases):
            code = xp.where(condition, cls._code_of(word), code)
        return cls(code)

    @classmethod
    def of(cls, word: str) -> Self:
        return cls.first(otherwise=word)

    @classmethod
    def _code_of(cls, word: "str | Label") -> Any:
        if isinstance(word, Label):
            return word.code
        require_known(cls.__name__.lower(), word, cls.vocabulary)
        return np.int32(list(cls.vocabulary).index(word))

    def matches(self, word: "str | Self") -> Bool[Array, "*batch"]:
        """`self == word`, with a type that checkers understand."""
        return self.code == self._code_of(word)

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, str | type(self)):
            return NotImplemented
        return self.matches(other)

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.code[index])

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Any:
        return map(type(self), self.code)

    def __array__(
        self, dtype: Any = None, copy: bool | None = None
    ) -> Shaped[np.ndarray, "*batch"]:
        """The text of each entry."""
        texts = np.array(list(self.vocabulary.values()), dtype=object)
        return np.asarray(texts[np.asarray(self.code)], dtype=dtype or object)

    def __repr__(self) -> str:
        if not eqx.is_array(self.code) or is_traced(self.code):
            return f"{type(self).__name__}({self.code!r})"
        texts = np.asarray(self)
        if texts.ndim == 0:
            return texts.item()
        words, counts = np.unique(texts, return_counts=True)
        return "; ".join(f"{count} x {word}" for word, count in zip(words, counts, strict=True))

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)


class Kind(Label):
    """What was found."""

    vocabulary: ClassVar = {
        word: word
        for word in (
            *("none", "hopf", "fold", "branch", "equilibrium", "cycle", "irregular"),
            *("period_doubling", "torus", "cusp", "bogdanov_takens", "generalised_hopf"),
            "fold_hopf",
            *("resonance", "generalised_period_doubling", "generalised_torus"),
            *("fold_period_doubling", "fold_torus"),
        )
    }


class Status(Label):
    """How a computation ended. It prints as a sentence and compares equal to a short name."""

    vocabulary: ClassVar = {
        "ok": "The computation succeeded.",
        "invalid": "A parameter, start or setting is NaN or outside its range, such as a negative "
        "rate. Make the same call outside jit, vmap and sweep to see which.",
        "max_steps": "The step limit was reached. Raise max_steps, loosen rtol and atol, or check "
        "whether the model drives a density below zero.",
        "stalled": "The step size fell to zero: the solution blows up, the vector field is not "
        "finite, or a density is driven below zero. Check the model at the last finite state.",
        "solver_failed": "The solver that was passed in failed. Try the default solver.",
        "forced": "The model depends on time, so it has no equilibrium. Use simulate, give "
        "attractor its period, or hold it at one time with model.at_time(t).",
        "imprecise": "Dispersal is so much faster than the local dynamics that rounding hides "
        "them. Lower the rates, or turn on float64 if it is off.",
        "no_equilibrium": "No equilibrium was found. Check that the model has one and that its "
        "vector field is finite (in a range, at the first bound), or pass a y0 closer to it.",
        "stays_stable": "No threshold in this range: the equilibrium stays stable. Widen the "
        "bounds, or raise steps if a narrow window of instability may lie within them.",
        "stays_unstable": "No threshold in this range: the equilibrium stays unstable. Move the "
        "first bound to where it is stable.",
        "unsettled": "The trajectory had not settled when the search ended. Raise patience, or "
        "check with simulate whether it grows without bound or slows down for ever.",
        "unresolved": "The cycle is too sharp or too long for its samples, or a density falls "
        "below atol. Raise samples, or leave atol out.",
        "jumps": "The stability changes by a jump to another equilibrium, as when a closed system "
        "starts to redistribute its stock. If a bound is a rate of exactly 0, move it just above.",
        "lost": "The solution could not be followed across the range: it grows without bound, "
        "turns negative or meets a vector field that is not finite. Narrow the bounds.",
        "unbounded": "The state grows without bound along this curve. Narrow the bounds to end "
        "it sooner.",
        "infinite_period": "The period grows without bound, as when a cycle meets a saddle, or it "
        "has reached max_period. The point before this one is the nearest to that end.",
        "coarse": "The cycle has become too sharp for its mesh. Raise mesh to follow it further.",
        "full": "There is no room for more points. Raise max_points, narrow the bounds or lower "
        "switches.",
        "unused": "There is no point here: under jit and vmap, tables are padded to a fixed size.",
        "no_start": "The start is not a point from which this curve can be followed. Check its "
        "kind and status, that it lies within the bounds, and that it was found for this model and "
        "parameter. A jump in stability cannot be followed.",
        "unconverged": "A large network's leading eigenvalue was not found. Check for weights or "
        "rates that differ by hundreds of decades, or analyse its parts one by one.",
        "undefined": "The result or its derivative is not a number. Check the status of the "
        "analysis that gives it.",
        "no_fit": "The model could not be simulated over the series from any start. Begin with "
        "parameters and a y0 nearer to the data.",
        "unfinished": "The fit was still improving when it stopped, so its errors are not to be "
        "trusted. Fit again from this result's model, or fix some parameters.",
        "aperiodic": "The forcing or the pulses do not repeat with this period. Pass a period that "
        "is a whole multiple of each of theirs; a series repeats only if it is given a period.",
        "crowded": "Pulses, jumps or steps of noise are too close to be told apart at times this "
        "large. Count time from near 0, raise dt, or turn on float64 if it is off.",
        "incomplete": "Some replicates could not be simulated. Run simulate on one to see why.",
        "uneven": "The patches are not identical, or movement is not balanced on one landscape, so "
        "there are no independent spatial modes. Use equilibrium instead.",
        "immortal": "Some individuals never die, so generations cannot be counted and there is no "
        "chi. The growth rate, the stable distribution and the reproductive value do hold.",
        "hidden_trough": "A density fell too low to be followed and then grew back, at a time that "
        "is therefore unknown. Leave atol unset, turn on float64 if it is off, or set "
        "extinct_below.",
        "escaped": "A state of the map became infinite or NaN, or a density negative. Check the "
        "model at the last finite state, and that no fraction above 1 disperses there.",
        "irregular": "The attractor at the first bound is irregular, so there is no cycle to "
        'follow. Start from the other bound, or sweep spatial_modes with about="attractor".',
    }


def oscillates(kind: Kind) -> Bool[Array, "*batch"]:
    """Whether an equilibrium starts to oscillate at a point of this kind."""
    return kind.matches("hopf") | kind.matches("period_doubling") | kind.matches("torus")
