import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rtdjax.numerics.banded import band_of, implicit_solver
from rtdjax.numerics.sparsity import jacobian_pattern

pytestmark = pytest.mark.quick
SIZE = 40
STATE = np.random.default_rng(0).uniform(0.5, 1.5, SIZE)
MATRIX = np.eye(SIZE, k=1) - 2 * np.eye(SIZE) + np.eye(SIZE, k=-2)


def two_profiles(x):
    c, q = x.reshape(2, -1)
    return jnp.concatenate([jnp.diff(c, prepend=0.0) - c * q, jnp.exp(c) - q])


FIELDS = {
    "two profiles": two_profiles,
    "a constant matrix": lambda x: MATRIX @ x**2,
    "updates in place": lambda x: jnp.zeros(SIZE).at[1:].add(x[:-1]).at[np.array([0, 3])].add(x[2]),
    "a ring": lambda x: jnp.roll(x, 1) - x * jnp.roll(x, -1),
    "a gradient": lambda x: jnp.gradient(jnp.sin(x)),
}


@pytest.mark.parametrize("field", FIELDS.values(), ids=FIELDS)
def test_the_pattern_is_that_of_the_jacobian_and_its_band_solves_alike(field):
    jacobian = np.asarray(jax.jit(jax.jacfwd(field))(STATE))
    np.testing.assert_array_equal(jacobian_pattern(field, STATE), jacobian != 0)
    band = band_of(field, STATE)
    assert len(band.seeds) <= 5
    found = jax.jit(lambda b: implicit_solver(field, jnp.asarray(STATE), 20.0, band)(b))(STATE)
    assert found == pytest.approx(np.linalg.solve(20 * np.eye(SIZE) - jacobian, STATE), rel=1e-10)


def test_both_sides_of_a_choice_count_and_an_unknown_operation_joins_all():
    pattern = jacobian_pattern(lambda x: jnp.where(x > 100, jnp.roll(x, 1), x), STATE)
    assert pattern.sum() == 2 * SIZE
    assert jacobian_pattern(jnp.sort, STATE).all() and band_of(jnp.sort, STATE) is None
