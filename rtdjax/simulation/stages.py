"""The part of a simulation that depends on the model alone, compiled apart from any record.

A stage takes parameter values to *features*: the transfer function at some nodes, or the response
at some lags. It works on blocks of a fixed size, so a new record needs no new program of it, and
what turns features into an outlet serves every model.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from rtdjax.models.base import Model, has_mean
from rtdjax.numerics.arrays import STATIC, AnyArray, light_module, pad
from rtdjax.numerics.program import program
from rtdjax.simulation.network import Network, Vector, linearised, network_of, vector_of

# The parameters of two paths after a delay. Smaller models are padded to it, and share their programs.
WIDTH = 6
# The nodes of the coarsest screen.
NODE_BLOCK = 257
# Most records fit into one block, and yet a closed form takes only a fraction of a millisecond on it.
LAG_BLOCK = 3072
# Beyond this many lags the calls cost more than compiling for a longer block does.
MOST_LAGS, _LONG_BLOCK = 64 * LAG_BLOCK, 2**16
# How many candidates a search descends at once.
ISLANDS = 16
# So small a step along the imaginary axis gives a derivative that is exact to rounding.
_COMPLEX_STEP = 1e-40

Features = tuple[Any, ...]


@light_module
class Stage:
    """This one leaves the values as they are, for a misfit that is compiled as a whole."""

    width: int = dataclasses.field(metadata=STATIC)
    # Whether it is compiled apart from the search. If not, the two become one program.
    is_apart: bool = dataclasses.field(metadata=STATIC, default=False, kw_only=True)

    @property
    def can_bend(self) -> bool:
        return True

    def features(self, values: Float[AnyArray, "candidates width"]) -> Features:
        return (values,)

    def with_slopes(self, values: Float[AnyArray, "candidates width"]) -> tuple[Features, Features]:
        """Also the derivatives of each block, as (candidates, width, block)."""
        return (values,), (np.tile(np.eye(self.width), (len(values), 1, 1)),)

    def bends(self, values: Float[AnyArray, "1 width"], direction: np.ndarray) -> Features:
        """How the slopes of one candidate change in a direction."""
        return (np.zeros((1, self.width, self.width)),)


@light_module
class TransferStage(Stage):
    network: Network
    nodes: tuple[Any, ...]

    def features(self, values: AnyArray) -> Features:
        return tuple(_transfers(self.network, values, block) for block in self.nodes)

    def with_slopes(self, values: AnyArray) -> tuple[Features, Features]:
        features, slopes = zip(*(_transfer_slopes(self.network, values, s) for s in self.nodes), strict=True)
        return features, slopes


@light_module
class KernelStage(Stage):
    """For one candidate at a time. The features run through the lags for each order in turn."""

    network: Network
    lags: tuple[Any, ...]
    orders: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    @property
    def can_bend(self) -> bool:
        return self.network.can_bend

    def _blocks(self, values: AnyArray, direction: np.ndarray, derivatives: int) -> list[Features]:
        blocks = [
            block
            for order in self.orders
            for block in self.network.responses(values, direction, self.lags, order, derivatives)
        ]
        return list(zip(*blocks, strict=True))

    def features(self, values: AnyArray) -> Features:
        return self._blocks(values, np.zeros(self.width), 0)[0]

    def with_slopes(self, values: AnyArray) -> tuple[Features, Features]:
        features, slopes, *_ = self._blocks(values, np.zeros(self.width), 1)
        return features, slopes

    def bends(self, values: AnyArray, direction: np.ndarray) -> Features:
        return self._blocks(values, direction, 2)[2]


def transfer_stage(network: Network, s: np.ndarray) -> TransferStage:
    nodes = (s,) if network.is_universal else _in_blocks(s, NODE_BLOCK)
    return TransferStage(max(network.size, WIDTH), network, nodes, is_apart=not network.is_universal)


def kernel_stage(network: Network, lags: np.ndarray, orders: tuple[int, ...]) -> KernelStage:
    if len(lags) > MOST_LAGS:  # padding would cost more than a program for each width
        return KernelStage(
            max(network.size, 1), network, _in_blocks(lags, _LONG_BLOCK), orders, is_apart=True
        )
    return KernelStage(max(network.size, WIDTH), network, _in_blocks(lags, LAG_BLOCK), orders, is_apart=True)


def _in_blocks(points: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    return tuple(
        pad(points, len(points) + -len(points) % size, repeat=True).reshape(-1, size, *points.shape[1:])
    )


def transfer_with_slopes(network: Network, values: np.ndarray, s: np.ndarray) -> tuple[Any, Any]:
    """For each row of values G(s) and a row of its derivatives by each, from the search's own program."""
    stage, (count, size), found = transfer_stage(network, s), values.shape, []
    for block in _in_blocks(pad(values.T, stage.width).T, ISLANDS):
        found.append([np.concatenate(own, axis=-1)[..., : len(s)] for own in stage.with_slopes(block)])
    transfers, slopes = (np.concatenate(own)[:count] for own in zip(*found, strict=True))
    return transfers, slopes[:, :size]


def means_with_slopes(network: Network, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = transfer_with_slopes(network, values, np.array([1j * _COMPLEX_STEP]))
    return -found[0][:, 0].imag / _COMPLEX_STEP, -found[1][..., 0].imag / _COMPLEX_STEP


def mean_of(model: Model) -> float:
    """Where that is infinite, the time by which about half has left stands in."""
    if not has_mean(model):
        rates = np.geomspace(1e-15, 1e15, NODE_BLOCK)
        left = transfer_with_slopes(network_of(model), vector_of(model)[None], rates + 0j)[0][0].real
        return float(1 / rates[np.argmax(left < np.exp(-1))])
    return float(means_with_slopes(network_of(model), vector_of(model)[None])[0][0])


def kernel_with_slopes(
    network: Network, values: np.ndarray, lags: np.ndarray, order: int, derivatives: int = 1
) -> list[np.ndarray]:
    """The response at any number of lags and, unless `derivatives` is 0, a row of slopes for each value."""
    width = max(network.size, WIDTH)
    blocks = _in_blocks(lags, LAG_BLOCK)
    blocks = network.responses(pad(values, width)[None], np.zeros(width), blocks, order, derivatives)
    found = [np.concatenate(part, axis=-1)[0, ..., : len(lags)] for part in zip(*blocks, strict=True)]
    return [found[0], *(slopes[: len(values)] for slopes in found[1:])]


@program
def _transfers(network: Network, values: Array, s: Array) -> Array:
    return jax.vmap(lambda own: network.transfer_function(own, s))(values)


@program
def _transfer_slopes(network: Network, values: Array, s: Array) -> tuple[Array, Array]:
    def transfer(own: Vector) -> Array:
        return network.transfer_function(own, s)

    return jax.vmap(lambda own: linearised(transfer, own, network.size))(values)
