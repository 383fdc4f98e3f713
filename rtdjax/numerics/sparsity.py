"""Which entries of a Jacobian can be other than zero, read from the traced function.

Every number in the trace gets a set of bits, as a Python integer. The lowest says that the number may be
other than zero, and each further one that it depends on one entry of the argument. Both sides of a `where`
count, so the pattern holds for all values. Without a rule, all results of an operation depend on all inputs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

_MAY_BE_NONZERO = 1


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Each result of these is zero where all their inputs are, and of the second kind need not be.
_ADDITIVE = _names(
    "add add_any sub neg max min abs sign copy copy_p convert_element_type stop_gradient clamp sqrt square "
    "expm1 log1p tanh sin sinh tan atan asin asinh atanh erf cbrt real"
)
_ELEMENTWISE = _names("exp exp2 log logistic cos cosh acos acosh atan2 pow integer_pow rsqrt erfc lgamma rem")
_CONSTANT = _names("lt le gt ge eq ne and or not xor is_finite floor ceil round argmax argmin")
# These only move the entries of their first so many inputs about; None stands for all.
_MOVING = {"concatenate": None, "stack": None, "pad": 2, "dynamic_update_slice": 2} | dict.fromkeys(
    _names("slice squeeze reshape transpose rev broadcast_in_dim split unstack tile gather dynamic_slice"), 1
)
_CALLS = _names("jit pjit closed_call custom_jvp_call custom_vjp_call checkpoint remat remat2")


class _Node(NamedTuple):
    """The bits of each entry of a variable, and its value if that is a constant."""

    bits: np.ndarray
    value: np.ndarray | None = None


def jacobian_pattern(
    function: Callable[..., Array], vector: PyTree, *others: PyTree
) -> Bool[np.ndarray, "rows size"]:
    """Mark the derivatives by `vector` that may be other than zero. Any traced number may take any value."""
    traced = jax.make_jaxpr(function)(vector, *others)
    size = len(vector)
    first = _Node(np.array([2 << index | _MAY_BE_NONZERO for index in range(size)], dtype=object))
    inputs = [first, *map(_unknown, traced.jaxpr.invars[1:])]
    with jax.ensure_compile_time_eval():
        (result,) = _evaluate(traced, inputs)
    packed = b"".join((bits >> 1).to_bytes(size // 8 + 1, "little") for bits in result.bits.ravel())
    rows = np.frombuffer(packed, np.uint8).reshape(result.bits.size, -1)
    return np.unpackbits(rows, axis=1, count=size, bitorder="little").astype(bool)


def _filled(shape: tuple[int, ...], bits: Any) -> np.ndarray:
    return np.broadcast_to(np.asarray(bits, dtype=object), shape)


def _unknown(variable: Any, bits: int = _MAY_BE_NONZERO) -> _Node:
    return _Node(_filled(variable.aval.shape, bits))


def _constant(value: Any) -> _Node:
    try:
        value = np.asarray(value)
    except TypeError:  # it is traced, or a random key
        return _Node(_filled(value.shape, _MAY_BE_NONZERO))
    return _Node(np.asarray(value != 0, dtype=int).astype(object), value)


def _evaluate(traced: Any, inputs: Sequence[_Node]) -> list[_Node]:
    jaxpr = getattr(traced, "jaxpr", traced)
    nodes = dict(zip(jaxpr.invars, inputs, strict=True))
    nodes |= zip(jaxpr.constvars, map(_constant, getattr(traced, "consts", ())), strict=True)

    def read(variable: Any) -> _Node:
        return (
            _constant(np.asarray(variable.val, variable.aval.dtype))
            if hasattr(variable, "val")
            else nodes[variable]
        )

    for equation in jaxpr.eqns:
        nodes |= zip(equation.outvars, _results(equation, list(map(read, equation.invars))), strict=True)
    return list(map(read, jaxpr.outvars))


def _results(equation: Any, inputs: list[_Node]) -> list[_Node]:
    if not equation.outvars:
        return []
    if equation.primitive.name in _CALLS:
        return _evaluate(equation.params.get("jaxpr") or equation.params["call_jaxpr"], inputs)
    shapes = [variable.aval.shape for variable in equation.outvars]
    is_known = inputs and all(node.value is not None for node in inputs)
    if is_known or equation.primitive.name == "iota":
        return list(map(_constant, _run(equation, [node.value for node in inputs])))
    if (by_rule := _by_rule(equation, inputs)) is not None:
        return [_Node(_filled(shape, bits)) for shape, bits in zip(shapes, by_rule, strict=True)]
    everything = _union(
        *(np.bitwise_or.reduce(node.bits, None, initial=0) for node in inputs), _MAY_BE_NONZERO
    )
    return [_unknown(variable, everything) for variable in equation.outvars]


def _run(equation: Any, values: Sequence[Any]) -> list[np.ndarray]:
    """Apply an equation's operation to arrays. The commonest go by NumPy, since JAX would compile each."""
    name, options, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
    if name == "slice":
        strides = options["strides"] or [None] * len(shape)
        return [values[0][tuple(map(slice, options["start_indices"], options["limit_indices"], strides))]]
    if name == "concatenate":
        return [np.concatenate(values, options["dimension"])]
    if name == "squeeze" or (name == "reshape" and options["dimensions"] is None):
        return [np.reshape(values[0], shape)]
    if name == "broadcast_in_dim":
        lengths = dict(zip(options["broadcast_dimensions"], np.shape(values[0]), strict=True))
        return [
            np.broadcast_to(
                np.reshape(values[0], [lengths.get(axis, 1) for axis in range(len(shape))]), shape
            )
        ]
    if name == "transpose":
        return [np.transpose(values[0], options["permutation"])]
    results = equation.primitive.bind(*values, **options)
    return list(results) if equation.primitive.multiple_results else [results]


def _union(*each: Any) -> Any:
    return functools.reduce(lambda a, b: np.asarray(a, dtype=object) | np.asarray(b, dtype=object), each)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.where((left != 0) & (right != 0), np.asarray(_union(left, right), dtype=object), 0)


def _by_rule(equation: Any, inputs: list[_Node]) -> list[Any] | None:
    """Return the bits of each result, or None for an operation without a rule."""
    name, options, bits = equation.primitive.name, equation.params, [node.bits for node in inputs]
    if name in _ADDITIVE:
        return [_union(*bits)]
    if name in _ELEMENTWISE:
        return [_union(*bits, _MAY_BE_NONZERO)]
    if name in _CONSTANT:
        return [_MAY_BE_NONZERO]
    if name == "mul":
        return [_product(*bits)]
    if name == "div":
        return [_product(bits[0], _filled(bits[1].shape, _union(bits[1], _MAY_BE_NONZERO)))]
    if name == "select_n":
        which = inputs[0].value
        return [_union(*bits[1:]) if which is None else np.choose(which.astype(int), bits[1:])]
    if name in ("reduce_sum", "reduce_max", "reduce_min"):
        return [np.bitwise_or.reduce(bits[0], tuple(options["axes"]), initial=0)]
    if name == "dot_general":
        return [_contracted(bits[0], bits[1], options["dimension_numbers"], equation.outvars[0].aval.shape)]
    if name in _MOVING:
        return _moved(equation, inputs)
    if name in ("scatter", "scatter-add", "scatter-sub") and inputs[1].value is not None:
        return [_scattered(options, *inputs)]
    return None


def _moved(equation: Any, inputs: list[_Node]) -> list[np.ndarray] | None:
    """Send the entries' numbers through the operation, to see where each ends up."""
    count = _MOVING[equation.primitive.name] or len(inputs)
    data, indices = inputs[:count], [node.value for node in inputs[count:]]
    if any(index is None for index in indices):
        return None
    table = np.concatenate([[_MAY_BE_NONZERO], *(node.bits.ravel() for node in data)], dtype=object)
    ends = np.cumsum([1, *(node.bits.size for node in data)])
    numbers = [
        np.arange(first, last, dtype=float).reshape(node.bits.shape)
        for node, first, last in zip(data, ends, ends[1:], strict=False)
    ]
    return [
        table[np.nan_to_num(np.asarray(moved)).astype(int)] for moved in _run(equation, [*numbers, *indices])
    ]


def _scattered(options: dict[str, Any], operand: _Node, indices: _Node, updates: _Node) -> np.ndarray:
    """Add each update's bits to its target's. The transposed operation tells which that is."""

    def scatter(values: Array) -> Array:
        return jax.lax.scatter_add(
            np.zeros(operand.bits.shape),
            np.asarray(indices.value),
            values,
            options["dimension_numbers"],
            mode=options["mode"],
        )

    numbers = np.arange(1.0, operand.bits.size + 1).reshape(operand.bits.shape)
    (targets,) = jax.linear_transpose(scatter, np.zeros(updates.bits.shape))(numbers)
    bits = np.concatenate([[0], operand.bits.ravel()], dtype=object)
    np.bitwise_or.at(bits, np.asarray(targets, dtype=int).ravel(), updates.bits.ravel())
    return bits[1:].reshape(operand.bits.shape)


def _contracted(left: np.ndarray, right: np.ndarray, dimensions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the bits of a product of matrices, or of a batch of such."""

    def as_matrices(bits: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(bits.ndim) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([bits.shape[axis] for axis in axes])) for axes in (batch, free, summed)]
        return bits.transpose([*batch, *free, *summed]).reshape(sizes)

    left, right = map(as_matrices, (left, right), *dimensions)
    total = np.zeros((*left.shape[:2], right.shape[1]), dtype=object)
    for term in range(left.shape[2]):
        total |= _product(left[:, :, None, term], right[:, None, :, term])
    return total.reshape(shape)
