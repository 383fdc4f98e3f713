"""A plant: named units joined by streams, with any number of inlets and outlets."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rtdjax.errors import InputError, shorten
from rtdjax.models.base import Model, cumulants, expression_of, has_mean
from rtdjax.models.column import Column
from rtdjax.models.elements import Delay, Tank, Tanks
from rtdjax.models.equations import ODE, equations_in
from rtdjax.models.expression import as_model
from rtdjax.models.networks import Series
from rtdjax.models.parameters import Declaration, Parameterised, Slot, slots
from rtdjax.models.plant_layout import Layout, make_layout
from rtdjax.numerics.arrays import AnyArray, array_module, as_float, is_traced

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Every stream carries at least this share of the largest flow, which keeps each unit's mixture defined.
_TRICKLE = 1e-14


class Plant(Parameterised):
    """Named units, and the streams between them.

    Args:
        units: By name, a flow model, its expression, or an `ODE` with one input and one output.
        streams: The flow of each stream "a -> b" or exchange "a <-> b". A name in it that is no unit is an
            inlet or an outlet. A flow is a number, None to take it from the balance, or a name: an input of
            the experiment, or else a parameter, which streams may share.
        volumes: By unit, a number or a name. The unit's mean time is then its volume over its throughput.
            Other units keep their own times, as in "blender.tau".
    """

    _units: tuple[Any, ...]
    _named: tuple[Float[Array, ""], ...]
    _numbers: Float[Array, " numbers"]
    _layout: Layout = eqx.field(static=True)

    def __init__(
        self,
        units: Mapping[str, Model | ODE | str],
        streams: Mapping[str, Any],
        volumes: Mapping[str, Any] | None = None,
    ) -> None:
        if not (units and all(isinstance(given, Mapping) for given in (units, streams, volumes or {}))):
            raise InputError(
                "A plant takes its units, streams and volumes by name, as in "
                "Plant({'tank': 'tank'}, {'feed -> tank': 2.0, 'tank -> product': None})."
            )
        self._units = tuple(_as_unit(name, unit) for name, unit in units.items())
        self._layout, numbers = make_layout(list(units), streams, volumes or {})
        self._named = (as_float(np.nan),) * len(self._layout.names)
        self._numbers = as_float(numbers)
        for name, unit, place in zip(units, self._units, self._layout.volumes, strict=True):
            if place is not None:
                _check_takes_volume(name, unit)
        quantities = np.full(self._layout.flow_matrix.shape[1], np.nan)
        if not is_traced(numbers):
            quantities[len(self._named) :] = numbers
        self._layout.check_flows(quantities)

    @property
    def units(self) -> dict[str, Any]:
        """The model of each unit. In one with a volume, the time that follows from it has no value."""
        return dict(zip(self._layout.units, self._units, strict=True))

    @property
    def streams(self) -> dict[str, Any]:
        """The streams as they were given."""
        return {stream.name: self._as_given(stream.place) for stream in self._layout.streams}

    @property
    def volumes(self) -> dict[str, Any]:
        """The volumes as they were given."""
        pairs = zip(self._layout.units, self._layout.volumes, strict=True)
        return {unit: self._as_given(place) for unit, place in pairs if place is not None}

    @property
    def inlets(self) -> tuple[str, ...]:
        return self._layout.inlets

    @property
    def outlets(self) -> tuple[str, ...]:
        return self._layout.outlets

    @property
    def flows(self) -> dict[str, Any]:
        """The flow of every stream, with the balance solved. It is NaN where a name has no value."""
        return dict(
            zip(self.streams, _times_known(self._layout.flow_matrix, quantities_of(self)), strict=True)
        )

    def between(self, inlet: str, unit: str) -> Model:
        """Return the flow model of the fluid that passes from an inlet to the outlet of a unit.

        `inlet` may also be a unit, for what is put into it, and `unit` may be an outlet.
        """
        from rtdjax.models.plant_paths import path_between

        return path_between(self, inlet, unit).model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plant and its values as TOML, which `Plant.load` and the command line read."""
        from rtdjax.models.plant_file import save_plant

        save_plant(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Plant":
        """Read a plant from TOML. Nothing in the file is run as code."""
        from rtdjax.models.plant_file import load_plant

        return load_plant(path).plant

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the units and streams. With a `path` ending in .png, .svg or .pdf, it is also saved there."""
        from rtdjax.report.plant_diagram import plot_plant

        return plot_plant(self, path)

    def __str__(self) -> str:
        if is_traced(self) or self._numbers.ndim != 1:
            return repr(self)
        lines = []
        for name, unit in self.units.items():
            volume = f", volume {self._in_words(self.volumes[name])}" if name in self.volumes else ""
            lines.append(f"{name}: {expression_of(unit, 6)}{volume}")
        for (name, given), flow in zip(self.streams.items(), self.flows.values(), strict=True):
            balance = "by the balance" if np.isnan(flow) else f"{flow:.6g}, by the balance"
            lines.append(f"{name}: {balance if given is None else self._in_words(given)}")
        return "\n".join(lines)

    def _in_words(self, given: Any) -> str:
        if not isinstance(given, str):
            return f"{given:.6g}"
        value = float(self._named[self._layout.names.index(given)])
        return given if np.isnan(value) else f"{given} = {value:.6g}"

    def _as_given(self, place: int | None) -> Any:
        names = self._layout.names
        if place is None or place < len(names):
            return place if place is None else names[place]
        if is_traced(self._numbers):
            return self._numbers[place - len(names)]
        return float(np.asarray(self._numbers)[place - len(names)])

    def _slots(self) -> list[Slot]:
        """List the parameters of a skeleton, in which each leaf is its own index."""
        listed, owners = [], 0
        for name, unit, volume in zip(self._layout.units, self._units, self._layout.volumes, strict=True):
            leaves, derived = jax.tree.leaves(unit), None if volume is None else _derived_slot(unit)
            for slot in slots(unit):
                if slot != derived:
                    place = {"owner_number": owners + slot.owner_number, "leaf": leaves[slot.leaf]}
                    listed.append(slot._replace(name=f"{name}.{slot.name}", **place))
            owners += len(leaves)
        for name, leaf in zip(self._layout.names, self._named, strict=True):
            listed.append(Slot(name, Declaration("positive"), None, owners, name, int(leaf)))
        return listed


def _as_unit(name: object, given: Any) -> Model | ODE:
    if not isinstance(name, str) or not name or name != name.strip() or set(name) & set("<>[]"):
        raise InputError(f"A unit's name is text without <, > or brackets, not {shorten(repr(name))}.")
    try:
        return Series(given).parts[0] if isinstance(given, ODE) else as_model(given)
    except InputError as error:
        raise InputError(f"In the unit '{name}': {error}") from None


def _derived_slot(unit: Model | Column) -> Slot | None:
    """Return the parameter that follows from a unit's volume: its last time, or else its last dead time."""
    if isinstance(unit, Column):
        return slots(unit)[0]
    by_domain = {slot.declaration.domain: slot for slot in slots(unit)}
    return by_domain.get("time") or by_domain.get("delay")


def _check_takes_volume(name: str, unit: Any) -> None:
    has_own_mean = isinstance(unit, Column) or (not equations_in(unit) and has_mean(unit))
    if not has_own_mean or (slot := _derived_slot(unit)) is None:
        raise InputError(f"The unit '{name}' has no mean time that a volume could set. Leave its volume out.")
    if not is_traced(value := jax.tree.leaves(unit)[slot.leaf]) and not np.all(np.isnan(value)):
        raise InputError(
            f"The unit '{name}' has both a volume and a value for {slot.name}, which follows from the "
            "volume. Leave one out."
        )


def _times_known(matrix: np.ndarray, vector: AnyArray) -> Any:
    """Multiply, with NaN only in the rows that use an entry without a value."""
    xp = array_module(vector)
    is_open = xp.isnan(vector)
    return xp.where(np.abs(matrix) @ is_open.astype(float) > 0, np.nan, matrix @ xp.where(is_open, 0, vector))


# Functions rather than methods, so that they stay out of what users may rely on.
def layout_of(plant: Plant) -> Layout:
    return plant._layout


def quantities_of(plant: Plant) -> Float[AnyArray, " quantities"]:
    """Return the named flows and volumes, and then the plain numbers."""
    xp = array_module(plant._named, plant._numbers)
    return xp.append(xp.array(plant._named, dtype=float), plant._numbers)


def with_inputs(plant: Plant, values: Mapping[str, Any]) -> Plant:
    """Return a copy with these values for named flows and volumes. Unlike a parameter, a flow may be zero."""
    named = tuple(
        as_float(values[name]) if name in values else value
        for name, value in zip(plant._layout.names, plant._named, strict=True)
    )
    return jax.tree.unflatten(
        jax.tree.structure(plant), jax.tree.leaves((plant._units, named, plant._numbers))
    )


def stream_flows(layout: Layout, quantities: AnyArray) -> Float[Array, " streams"]:
    """Return the flows to simulate with. They are NaN if the balance would turn a stream round."""
    flows = jnp.asarray(layout.flow_matrix) @ quantities
    largest = jax.lax.stop_gradient(jnp.max(flows)) + 1e-100
    is_possible = jnp.min(flows) >= -1e-6 * largest
    lifted = flows + jax.lax.stop_gradient(jnp.maximum(-flows, 0)) + _TRICKLE * largest
    return lifted * jnp.where(is_possible, 1, np.nan)


def sized_units(plant: Plant) -> list[Any]:
    """Return the units, in which each volume has set the mean time."""
    layout, quantities = plant._layout, jnp.asarray(quantities_of(plant))
    throughputs = layout.entering @ stream_flows(layout, quantities)
    means = quantities[np.array([place or 0 for place in layout.volumes])] / throughputs
    return [
        unit if place is None else _with_mean(unit, means[number])
        for number, (unit, place) in enumerate(zip(plant._units, layout.volumes, strict=True))
    ]


def _with_mean(unit: Model, mean: Array) -> Model:
    """Set the derived time, in which the mean is linear. It is NaN if the other times leave it no room."""
    slot, (leaves, structure) = _derived_slot(unit), jax.tree.flatten(unit)
    assert slot is not None

    def at(value: Array) -> Model:
        return jax.tree.unflatten(structure, [*leaves[: slot.leaf], value, *leaves[slot.leaf + 1 :]])

    if type(unit) in (Tank, Tanks, Delay) or isinstance(unit, Column):
        return at(mean)
    size = jax.lax.stop_gradient(mean)
    first, second = (cumulants(at(factor * size), 1)[0] for factor in (1, 2))
    value = size * (1 + (mean - first) / (second - first))
    return at(value * jnp.where(value > 0, 1, np.nan))


def mixing_shares(layout: Layout, flows: Array, targets: Sequence[str]) -> Float[Array, "targets sources"]:
    """Return what each target's inflow consists of: a share for each unit, and then for each inlet."""
    sources = (*layout.units, *layout.inlets)
    links = [link for link in layout.links if link.target in targets]
    rows = np.array([targets.index(link.target) for link in links])
    columns = np.array([sources.index(link.source) for link in links])
    entering = flows[np.array([link.stream for link in links])]
    matrix = jnp.zeros((len(targets), len(sources))).at[rows, columns].add(entering)
    return matrix / matrix.sum(axis=1, keepdims=True)
