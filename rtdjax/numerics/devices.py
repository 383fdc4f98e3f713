"""Spreading a batch over all of JAX's devices."""

from typing import Any

import equinox as eqx
import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def batch_size(wanted: int) -> int:
    """At least `wanted`, and a whole number for each device."""
    return -(-max(wanted, 1) // jax.local_device_count()) * jax.local_device_count()


def sharded(batch: Any) -> Any:
    """Every array split along its first axis, whose length comes from `batch_size`."""
    if jax.local_device_count() == 1:
        return batch
    arrays, rest = eqx.partition(batch, eqx.is_array)
    sharding = NamedSharding(Mesh(jax.local_devices(), ("batch",)), PartitionSpec("batch"))
    return eqx.combine(jax.device_put(arrays, sharding), rest)
