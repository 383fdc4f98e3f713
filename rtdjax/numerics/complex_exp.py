"""A complex exponential that compiles to vector instructions.

On a CPU, XLA calls the C library's sine and cosine for one number at a time, which made them
most of the cost of a transfer function.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)][::-1]
_COSINE = [(-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(12)][::-1]


@jax.custom_jvp
@jax.jit
def complex_exp(z: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    turns = z.imag / (2 * math.pi)
    turns -= jnp.floor(turns + 0.5)
    square, sine, cosine = turns * turns, 0.0, 0.0
    for coefficient in _SINE:
        sine = sine * square + coefficient
    for coefficient in _COSINE:
        cosine = cosine * square + coefficient
    # Those are of half the angle.
    sine, size = sine * turns, jnp.exp(z.real)
    return jax.lax.complex(size * (1 - 2 * sine * sine), size * 2 * sine * cosine)


@complex_exp.defjvp
def _slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = complex_exp(*primals)
    return value, value * tangents[0]
