"""Running independent tasks here, or on a Dask cluster. A task's result depends on its arguments alone."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rtdjax.errors import InputError, shorten
from rtdjax.numerics.devices import in_threads


@contextlib.contextmanager
def connected(cluster: Any) -> Iterator[Any]:
    """The client for a scheduler's address, for as long as it is needed. A client or None passes through."""
    if not isinstance(cluster, str):
        yield cluster
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask. Install rtdjax with its 'dask' extra.") from None
    try:
        client = Client(cluster, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {shorten(cluster)} ({shorten(error)}). Check the address."
        ) from None
    with client:
        yield client


def run_tasks(function: Callable[..., Any], tasks: Sequence[tuple], cluster: Any = None) -> Iterator[Any]:
    """`function(*task)` for each task, in order. Dask runs again what a lost worker held."""
    with connected(cluster) as client:
        if client is None:
            yield from in_threads(function, tasks)
            return
        import cloudpickle

        # Packed, or Dask would take the arguments apart in search of its own objects.
        futures = [
            client.submit(_unpack_and_run, cloudpickle.dumps((function, task)), pure=False) for task in tasks
        ]
        try:
            while futures:
                yield futures[0].result()
                del futures[0]
        finally:
            client.cancel(futures)


def _unpack_and_run(packed: bytes) -> Any:
    import cloudpickle

    import rtdjax.numerics  # noqa: F401  (64-bit floats, before any array is unpacked)

    function, task = cloudpickle.loads(packed)
    return function(*task)
