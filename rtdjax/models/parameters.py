"""Declaring parameters, and finding, naming and replacing them in a nested model."""

import dataclasses
import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from rtdjax.errors import InputError, check_choice, unknown
from rtdjax.models.weights import DECLARATION, WEIGHTS, with_weights
from rtdjax.numerics.arrays import PyTreeDef, array_module, as_float, is_traced

Domain = Literal["time", "delay", "rate", "fraction", "positive", "nonnegative", "real"]
M = TypeVar("M")


class _Range(NamedTuple):
    """The values that a domain allows."""

    description: str
    low: float
    high: float
    includes_low: bool = False


_ALLOWED = {
    "time": _Range("above zero", 0.0, np.inf),
    "delay": _Range("zero or more", 0.0, np.inf, includes_low=True),
    "rate": _Range("above zero", 0.0, np.inf),
    "fraction": _Range("between 0 and 1", 0.0, 1.0, includes_low=True),
    "positive": _Range("above zero", 0.0, np.inf),
    "nonnegative": _Range("zero or more", 0.0, np.inf, includes_low=True),
    "real": _Range("finite", -np.inf, np.inf),
}


@dataclasses.dataclass(frozen=True)
class Declaration:
    """What kind of quantity a parameter is, and where a fit looks for it by default."""

    domain: Domain
    bounds: tuple[float, float] | None = None

    @property
    def limits(self) -> tuple[float, float]:
        allowed = _ALLOWED[self.domain]
        return allowed.low, allowed.high

    @property
    def is_scale(self) -> bool:
        """Whether it is positive and may lie anywhere over several powers of ten."""
        return self.domain in ("time", "rate", "positive")

    def check(self, name: str, value: ArrayLike) -> None:
        """Refuse an impossible value. NaN stands for no value, and passes."""
        if is_traced(value):
            return
        allowed = _ALLOWED[self.domain]
        value = np.asarray(value)
        is_too_low = value < allowed.low if allowed.includes_low else value <= allowed.low
        if np.any(is_too_low | (value > allowed.high) | np.isinf(value)):
            raise InputError(f"{name} must be {allowed.description}, not {value}.")


def parameter(
    domain: Domain,
    bounds: tuple[float, float] | None = None,
    default: Any = np.nan,
    shape: int | tuple[int, ...] = (),
) -> Any:
    """Declare a field of a model as a parameter that a fit may estimate.

    A fit takes the search range of a "time", "delay" or "rate" from the record. For "positive",
    "nonnegative" and "real", give `bounds` here or in the fit. With a `shape`, or an array for its
    value, each entry is a parameter of its own: k[0], k[1].
    """
    check_choice("parameter domain", domain, _ALLOWED)
    if bounds is not None:
        if not (np.shape(bounds) == (2,) and None not in bounds and bounds[0] <= bounds[1]):
            raise InputError(f"The bounds of a parameter are two numbers, the lower first, not {bounds}.")
        bounds = float(bounds[0]), float(bounds[1])
    metadata = {DECLARATION: Declaration(domain, bounds)}
    if shape == () and not isinstance(default, list | np.ndarray | jax.Array):
        return eqx.field(converter=_as_parameter, default=default, metadata=metadata)
    filled = np.broadcast_to(default, shape or np.shape(default))
    return eqx.field(converter=_as_parameter, default_factory=lambda: filled, metadata=metadata)


def _as_parameter(value: ArrayLike | tuple[ArrayLike, ...] | None) -> jax.Array | tuple[jax.Array, ...]:
    if isinstance(value, tuple):
        return tuple(map(as_float, value))
    return as_float(np.nan if value is None else value)


class Slot(NamedTuple):
    """One parameter of a model: its public name, the module that owns it, and its index among the leaves.

    `owner` is a skeleton of that module, with leaf indices in the place of values, so that it serves every
    model of the same structure. `own_name` is the parameter's name within it.
    """

    name: str
    declaration: Declaration
    owner: Any
    owner_number: int
    own_name: str
    leaf: int
    # The index within an array parameter, if the slot stands for one entry.
    entry: tuple[int, ...] = ()


def is_parameter(field: dataclasses.Field) -> bool:
    return DECLARATION in field.metadata


def own_parameters(module: eqx.Module) -> Iterator[tuple[str, Declaration, Any]]:
    """Yield the name, declaration and value of each parameter that a module holds directly."""
    for field in dataclasses.fields(module):
        if not is_parameter(field):
            continue
        value = getattr(module, field.name)
        if not isinstance(value, tuple):
            yield field.name, field.metadata[DECLARATION], value
            continue
        for number, item in enumerate(value, 1):
            suffix = number if len(value) > 1 else ""
            yield f"{field.name.removesuffix('s')}{suffix}", field.metadata[DECLARATION], item


@functools.cache
def keyword(kind: type) -> str:
    """Return the name of a model class in expressions: DispersionOpenOpen is dispersion_open_open."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", kind.__name__).lower()


def slots(model: PyTree) -> list[Slot]:
    """List the parameters in reading order. A name that recurs is qualified: tank1.tau, tank2.tau."""
    return list(_slots(jax.tree.structure(model)))


@functools.lru_cache(maxsize=256)
def _slots(structure: PyTreeDef) -> list[Slot]:
    model = jax.tree.unflatten(structure, range(structure.num_leaves))
    if hasattr(model, "_slots"):  # a plant names the parameters after its units
        return model._slots()
    owners = list(_owners(model))
    kind_counts = Counter(keyword(type(owner)) for owner in owners)
    name_counts = Counter(name for owner in owners for name, _, _ in own_parameters(owner))
    name_counts.update(("gain", "baseline") if getattr(model, "takes_gain", False) else ())
    seen = Counter[str]()
    unsorted = []
    for number, owner in enumerate(owners):
        kind = keyword(type(owner))
        seen[kind] += 1
        qualifier = f"{kind}{seen[kind]}" if kind_counts[kind] > 1 else kind
        for name, declaration, leaf in own_parameters(owner):
            public = name if name_counts[name] == 1 else f"{qualifier}.{name}"
            unsorted.append(Slot(public, declaration, owner, number, name, leaf))
    return sorted(unsorted, key=lambda slot: slot.leaf)


def _owners(node: PyTree) -> Iterator[eqx.Module]:
    """Yield each module in a pytree that holds parameters directly."""
    if isinstance(node, eqx.Module):
        if any(own_parameters(node)):
            yield node
        for field in dataclasses.fields(node):
            yield from _owners(getattr(node, field.name))
    elif isinstance(node, tuple | list | Mapping):
        for child in node.values() if isinstance(node, Mapping) else node:
            yield from _owners(child)


def scalar_slots(model: PyTree) -> list[Slot]:
    """List the parameters as a fit sees them, with a slot such as k[0] for each entry of an array."""
    leaves = jax.tree.leaves(model)
    scalars = []
    for slot in slots(model):
        shape = getattr(leaves[slot.leaf], "shape", ())
        if not shape:
            scalars.append(slot)
            continue
        for entry in itertools.product(*map(range, shape)):
            scalars.append(slot._replace(name=f"{slot.name}[{','.join(map(str, entry))}]", entry=entry))
    return scalars


def scalars_of(model: PyTree) -> dict[str, Any]:
    """Return the value of each of the `scalar_slots` by name."""
    leaves = jax.tree.leaves(model)
    values = {}
    for slot in scalar_slots(model):
        leaf = leaves[slot.leaf]
        values[slot.name] = array_module(leaves).asarray(leaf)[slot.entry] if slot.entry else leaf
    return values


def entries_of(model: PyTree) -> dict[str, list[str]]:
    """Return the names of the entries of each array parameter, as in {"k": ["k[0]", "k[1]"]}."""
    entries: dict[str, list[str]] = {}
    for slot in scalar_slots(model):
        if slot.entry:
            entries.setdefault(slot.name.rpartition("[")[0], []).append(slot.name)
    return entries


def time_parameters(model: PyTree) -> tuple[str, ...]:
    """Return the names of the parameters that have the unit of time."""
    return tuple(slot.name for slot in scalar_slots(model) if slot.declaration.domain in ("time", "delay"))


def values_of(model: PyTree) -> dict[str, Any]:
    leaves = jax.tree.leaves(model)
    return {slot.name: leaves[slot.leaf] for slot in slots(model)}


def with_values(model: M, values: Mapping[str, Any]) -> M:
    """Return a copy of the model with some parameters replaced, by name."""
    by_name = {slot.name: slot for slot in (*slots(model), *scalar_slots(model))}
    leaves, structure = jax.tree.flatten(model)
    for name, value in values.items():
        if name not in by_name:
            raise unknown("parameter", name, by_name)
        slot = by_name[name]
        slot.declaration.check(name, value)
        if slot.entry:
            whole = leaves[slot.leaf]
            is_entry = np.zeros(whole.shape, dtype=bool)
            is_entry[slot.entry] = True
            value = array_module(value, whole).where(is_entry, value, whole)
        leaves[slot.leaf] = as_float(value)
    return jax.tree.unflatten(structure, leaves)


def taking(model: M, values: Mapping[str, Any]) -> M:
    """Return a copy of the model with these values and trained weights, ignoring names that it lacks."""
    if WEIGHTS in values:
        model = with_weights(model, values[WEIGHTS])
    return with_values(
        model, {slot.name: values[slot.name] for slot in scalar_slots(model) if slot.name in values}
    )


def require_values(model: PyTree) -> None:
    """Refuse a model in which a parameter has no value."""
    missing = [
        name
        for name, value in values_of(model).items()
        if not is_traced(value) and np.any(np.isnan(np.asarray(value)))
    ]
    if missing:
        example = f"in brackets, as in ({missing[0].rpartition('.')[2]}=...)"
        if hasattr(model, "_slots"):
            example = f"with plant.with_parameters({{'{missing[0]}': ...}})"
        raise InputError(
            f"The model has no value for {', '.join(missing)}. Give each {example}, or fit the model first."
        )


class Parameterised(eqx.Module):
    """A module whose `parameter` fields can be listed and replaced by name."""

    def __check_init__(self) -> None:
        for name, declaration, value in own_parameters(self):
            declaration.check(f"{name} of {keyword(type(self))}", value)

    def __hash__(self) -> int:
        # Arrays have no hash, and jax.jit(model.step_response) asks for one.
        leaves = jax.tree.leaves(eqx.filter(self, eqx.is_array))
        return hash((type(self), *(id(x) if is_traced(x) else np.asarray(x).tobytes() for x in leaves)))

    @property
    def parameters(self) -> dict[str, Any]:
        """Every parameter by name, those of nested models included; NaN where it has no value."""
        return values_of(self)

    def with_parameters(self: M, values: Mapping[str, Any]) -> M:
        """Return a copy with these parameters replaced. This works under jit, grad and vmap."""
        return with_values(self, values)

    def ordered_parameters(self) -> tuple[tuple[str, str], ...]:
        """Return pairs of this module's parameters, of which a fit keeps the first below the second."""
        return ()
