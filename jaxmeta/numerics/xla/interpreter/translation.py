"""From a jaxpr to blocks of NumPy calls, with constants folded and equal steps made once."""

import functools
import math
import operator
from collections import ChainMap
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxmeta.numerics.tolerances.interpreting import LARGE_MATRIX
from jaxmeta.numerics.xla.interpreter import block, delegation, rules
from jaxmeta.numerics.xla.interpreter.algebra import algebra
from jaxmeta.numerics.xla.interpreter.block import Block, Lanes, Node, Step
from jaxmeta.numerics.xla.interpreter.indexing import indexing, searching
from jaxmeta.numerics.xla.interpreter.rules import Function
from jaxmeta.numerics.xla.parameters import understood
from jaxmeta.numerics.xla.staging import Program, run

# A call does what its jaxpr does. Derivative and batching rules have been applied already.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}
_IDENTITIES = {"copy", "optimization_barrier", "stop_gradient"}
# With these, equinox's loops rely on all members of a batch taking the same steps.
_IN_LOCKSTEP = {"nonbatchable", "select_if_vmap", "unvmap_all", "unvmap_max"}


class _UnsuitableError(Exception):
    pass


def interpreted(program: Program, constants: Sequence[Any]) -> "Interpreted | None":
    """None if it has side effects, callbacks, large matrices, or values that NumPy cannot hold."""
    try:
        return Interpreted(program, constants)
    except _UnsuitableError:
        return None


class Interpreted:
    """A program as a function of its last inputs, each with a first axis of points.

    `largest` is the size of the largest array that a point may need. A `straight` program has no
    loop, and leaves nothing to XLA.
    """

    def __init__(self, program: Program, constants: Sequence[Any]) -> None:
        scope = _Scope(_Shared(), ChainMap())
        avals: list[Any] = [x.aval for x in program.inputs]
        self._dtypes = [_dtype(x) for x in avals[len(constants) :]]
        inputs = [Node(x.shape) for x in avals[len(constants) :]]
        with np.errstate(all="ignore"):
            self._block = scope.block(program, [*constants, *inputs], inputs)
        self.largest = max([scope.shared.largest, *(math.prod(x.shape) for x in inputs)])
        self.straight = scope.shared.straight

    def __call__(self, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        pairs = zip(columns, self._dtypes, strict=True)
        arguments = [np.ascontiguousarray(np.moveaxis(x, 0, -1), dtype) for x, dtype in pairs]
        with np.errstate(all="ignore"):
            results = self._block(arguments, {})
        count = len(columns[0])
        return [np.broadcast_to(np.moveaxis(x, -1, 0), (count, *x.shape[:-1])) for x in results]

    def at_one_point(self, values: Sequence[Any]) -> list[np.ndarray]:
        """Without the axis of points. The results share no memory with anything."""
        pairs = zip(values, self._dtypes, strict=True)
        with np.errstate(all="ignore"):
            results = self._block([np.asarray(x, dtype)[..., None] for x, dtype in pairs], {})
        return [x[..., 0].copy() for x in results]


class _Shared:
    """What all scopes of a program have in common. `masks` holds the flags behind some numbers."""

    def __init__(self) -> None:
        self.scalars: dict[Hashable, Node] = {}
        self.masks: dict[Node, Node] = {}
        self.largest = 1
        self.straight = True


class _Scope:
    """The steps of one block so far. It may use all that is `known` in the enclosing ones."""

    def __init__(self, shared: _Shared, known: ChainMap[Hashable, Node]) -> None:
        self.shared = shared
        self.known = known
        self.steps: list[Step] = []

    def block(self, program: Program, values: Sequence[Any], inputs: Sequence[Node]) -> Block:
        """An inner block, in which the program takes these values. The `inputs` are among them."""
        inner = _Scope(self.shared, self.known.new_child())
        outputs = [inner.whole(x) for x in inner.inline(program, values)]
        return Block(inputs, inner.steps, outputs)

    def inner(self, jaxpr: Any, fixed: Sequence[Node], inputs: Sequence[Node] = ()) -> Block:
        return self.block(Program.of(jaxpr), [*_constants(jaxpr), *fixed, *inputs], inputs)

    def inline(self, program: Program, values: Sequence[Any]) -> list[Node]:
        outputs = run(program, self.nodes(values, program.inputs), self.apply)
        return self.nodes(outputs, program.outputs)

    def nodes(self, values: Sequence[Any], atoms: Sequence[Any]) -> list[Node]:
        pairs = zip(values, atoms, strict=True)
        return [x if isinstance(x, Node) else self.constant(x, _dtype(a.aval)) for x, a in pairs]

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        array = np.asarray(value, dtype)
        node = Node(array.shape, constant=array[..., None])
        if array.ndim:
            return node
        return self.shared.scalars.setdefault((dtype, array.tobytes()), node)

    def step(
        self,
        name: Hashable,
        function: Function,
        inputs: Sequence[Node],
        shape: tuple[int, ...] = (),
        whole: bool = True,
        folds: bool = True,
    ) -> Node:
        """The result of a function. Those with one `name` must compute the same."""
        key = name, *inputs
        if (node := self.known.get(key)) is None:
            node = self.known[key] = Node(shape, whole)
            if folds and all(x.constant is not None for x in inputs):
                node.constant = function(*(x.constant for x in inputs))
            else:
                self.steps.append(Step(function, inputs, node))
                self.shared.largest = max(self.shared.largest, math.prod(shape))
        return node

    def whole(self, x: Node) -> Node:
        return x if x.whole else self.step("spread", rules.spread(x.shape), [x], x.shape)

    def parts(self, several: Node, equation: JaxprEqn) -> list[Node]:
        """Each result of an equation whose function returns a list."""
        shapes = _shapes(equation.outvars)
        return [self.step(i, operator.itemgetter(i), [several], x) for i, x in enumerate(shapes)]

    def apply(self, equation: JaxprEqn, values: list[Any]) -> Sequence[Node]:
        """An equation's results. Calls are inlined, and what changes no number is left out."""
        name = equation.primitive.name
        if equation.effects or "callback" in name or name in _IN_LOCKSTEP:
            raise _UnsuitableError
        inputs = self.nodes(values, equation.invars)
        given = equation.params
        avals: list[Any] = [x.aval for x in equation.outvars]
        dtypes = [_dtype(x) for x in avals]
        if name in _CALLS and not delegation.is_time_stepping(equation):
            return self.called(given[_CALLS[name]], inputs)
        match name:
            case _ if name in _IDENTITIES:
                return inputs
            case _ if not any(x.size for x in avals):
                return [self.constant(np.zeros(x.shape), x.dtype) for x in avals]
            case "convert_element_type" if dtypes[0] == _dtype(equation.invars[0].aval):
                return inputs
            case "convert_element_type" if _dtype(equation.invars[0].aval).kind == "b":
                (numbers,) = self.primitive(equation, inputs)
                self.shared.masks[numbers] = inputs[0]
                return [numbers]
            case "mul" if product := self.masked(equation, inputs):
                return [product]
            case "unvmap_any" if not inputs[0].shape:
                return inputs
            case "unvmap_any":
                return [self.step(name, block.any_entry, inputs)]
            case "select_n" if (which := _single(inputs[0])) is not None:
                return [inputs[1 + which]]
            case "broadcast_in_dim" if _in_order(kept := given["broadcast_dimensions"]):
                shape = avals[0].shape
                whole = inputs[0].whole and math.prod(shape) == math.prod(inputs[0].shape) != 0
                function = rules.with_new_axes(len(shape), kept)
                return [self.step(_name(equation), function, inputs, shape, whole)]
            case "empty" | "empty2":
                return [self.constant(np.zeros(avals[0].shape), dtypes[0])]
            case "platform_index":
                suits = [x is None or "cpu" in x for x in given["platforms"]]
                return [self.constant(suits.index(True), dtypes[0])]
            case "custom_linear_solve":
                lengths = given["const_lengths"]
                first = lengths.matvec + lengths.vecmat
                fixed = inputs[first : first + lengths.solve]
                return self.called(given["jaxprs"].solve, [*fixed, *inputs[sum(lengths) :]])
            case "lu" if avals[0].shape[-1] >= LARGE_MATRIX:
                raise _UnsuitableError
            case "cond":
                return self.cond(equation, inputs)
            case "while":
                return self.while_loop(equation, inputs)
            case "scan" if given["length"]:
                return self.scan(equation, inputs)
        return self.primitive(equation, inputs)

    def called(self, jaxpr: Any, inputs: Sequence[Node]) -> list[Node]:
        return self.inline(Program.of(jaxpr), [*_constants(jaxpr), *inputs])

    def masked(self, equation: JaxprEqn, factors: Sequence[Node]) -> Node | None:
        """A product with flags, which XLA makes a selection: `(x > 0) * log(x)` is never NaN."""
        shape = _shapes(equation.outvars)[0]
        dtype = _dtype(equation.outvars[0].aval)
        for mask, other in (factors, factors[::-1]):
            flags = self.shared.masks.get(mask)
            if flags and flags.shape == shape and understood(equation) is not None:
                inputs = [flags, other, self.constant(0, dtype)]
                return self.step("masked", np.where, inputs, shape, flags.whole)
        return None

    def primitive(self, equation: JaxprEqn, inputs: list[Node]) -> Sequence[Node]:
        """By the first kind of rule that knows it, or else by XLA."""
        name = _name(equation)
        shape = _shapes(equation.outvars)[0]
        if function := rules.elementwise(equation):
            full = [x.whole and x.shape == shape for x in inputs]
            # A selection may pass one of its cases on as it is.
            whole = all(full[1:]) if equation.primitive.name == "select_n" else any(full)
            return [self.step(name, function, inputs, shape, whole)]
        inputs = [self.whole(x) for x in inputs]
        if rule := indexing(equation):
            places = self.step(("places", name), rule.locate, [inputs[i] for i in rule.indices])
            arrays = [x for i, x in enumerate(inputs) if i not in rule.indices]
            return [self.step(name, rule.use, [*arrays, places], shape)]
        if function := rules.structural(equation) or searching(equation) or algebra(equation):
            result = self.step(name, function, inputs, shape)
            return self.parts(result, equation) if equation.primitive.multiple_results else [result]
        self.shared.straight = False
        function = delegation.function_of(delegation.Delegated(name, equation))
        return self.parts(self.step(name, function, inputs, folds=False), equation)

    def control(
        self,
        equation: JaxprEqn,
        function: Callable[[Sequence[Lanes], dict[Node, Lanes]], Sequence[Lanes]],
        arguments: Sequence[Node],
        blocks: Sequence[Block],
    ) -> list[Node]:
        """The results of `function(arguments, outer)`, with what the blocks read from outside."""
        outer = list(dict.fromkeys(x for inner in blocks for x in inner.outer))
        count = len(arguments)

        def call(*values: Lanes) -> Sequence[Lanes]:
            return function(values[:count], dict(zip(outer, values[count:], strict=True)))

        inputs = [*map(self.whole, arguments), *outer]
        return self.parts(self.step(object(), call, inputs, folds=False), equation)

    def cond(self, equation: JaxprEqn, inputs: list[Node]) -> list[Node]:
        index, *operands = inputs
        if (which := _single(index)) is not None:
            return self.called(equation.params["branches"][which], operands)
        branches = [self.inner(x, operands) for x in equation.params["branches"]]
        return self.control(
            equation, lambda given, outer: block.cond(branches, given[0], outer), [index], branches
        )

    def while_loop(self, equation: JaxprEqn, inputs: list[Node]) -> list[Node]:
        given = equation.params
        first = given["cond_nconsts"]
        last = first + given["body_nconsts"]
        state = [Node(x.shape) for x in inputs[last:]]
        condition = self.inner(given["cond_jaxpr"], inputs[:first], state)
        body = self.inner(given["body_jaxpr"], inputs[first:last], state)
        self.shared.straight = False
        loop = functools.partial(block.while_loop, condition, body)
        return self.control(equation, loop, inputs[last:], [condition, body])

    def scan(self, equation: JaxprEqn, inputs: list[Node]) -> list[Node]:
        jaxpr = equation.params["jaxpr"]
        program = Program.of(jaxpr)
        shapes = _shapes(program.inputs[len(_constants(jaxpr)) :])
        # Only what is carried or fixed has the same shape within as without.
        carried = sum(map(operator.eq, _shapes(program.outputs), _shapes(equation.outvars)))
        fixed = sum(map(operator.eq, shapes, _shapes(equation.invars))) - carried
        body = self.inner(jaxpr, inputs[:fixed], [Node(x) for x in shapes[fixed:]])
        order = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
        self.shared.straight = False
        loop = functools.partial(block.scan, body, carried, order)
        return self.control(equation, loop, inputs[fixed:], [body])


def _constants(jaxpr: Any) -> Sequence[Any]:
    return getattr(jaxpr, "consts", ())


def _shapes(atoms: Sequence[Any]) -> list[tuple[int, ...]]:
    return [x.aval.shape for x in atoms]


def _dtype(aval: Any) -> np.dtype:
    dtype = getattr(aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc":
        raise _UnsuitableError
    return dtype


def _name(equation: JaxprEqn) -> Hashable:
    """Equal for equations that compute the same from the same inputs."""
    name = equation.primitive, *equation.params.items(), *_shapes(equation.invars)
    try:
        hash(name)
    except TypeError:
        return object()
    return name


def _single(node: Node) -> int | None:
    """The one value of a constant, if it has only one."""
    if node.constant is None or node.constant.size != 1:
        return None
    return int(node.constant.item())


def _in_order(axes: Sequence[int]) -> bool:
    return list(axes) == sorted(axes)
