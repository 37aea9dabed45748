"""Evenly spread points: randomly shifted rank-1 lattices.

They integrate as well as Sobol points, and each shift is an independent replicate that tells the
error. SciPy's Sobol points would add 50 MB to the agent, through ``scipy.stats``.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from betawatch.arrays import Array, Indices


def uniform_points(about: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return one shifted lattice in the open unit cube; its size is the prime at or below."""
    return np.asarray(shifted_lattices(1, about, dimension, rng)[0])


def shifted_lattices(count: int, about: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return independent shifts of one lattice, shape (count, points, dimension)."""
    size = _prime_up_to(max(about, 3))
    steps = np.arange(size)[:, None] * _generator(size, dimension) % size
    points = steps / size + rng.random((count, 1, dimension))
    return np.clip(points - (points >= 1), 1e-15, 1 - 1e-15)


def normal_points(about: int, dimension: int, rng: np.random.Generator) -> Array:
    return ndtri(uniform_points(about, dimension, rng))


@lru_cache(maxsize=256)
def _prime_up_to(limit: int) -> int:
    return next(n for n in range(limit, 1, -1) if all(n % k for k in range(2, int(n**0.5) + 1)))


@lru_cache(maxsize=256)
def _generator(size: int, dimension: int) -> Indices:
    """Choose the generating vector one component at a time (Nuyens and Cools' fast method).

    Ordered by powers of a primitive root, the candidates' errors are one circular convolution.
    """
    powers = _powers_of_primitive_root(size)
    x = powers / size
    kernel = 2 * np.pi**2 * (x * x - x + 1 / 6)
    spectrum = np.fft.rfft(kernel)
    half = (size - 1) // 2  # candidates z and -z are the same lattice, mirrored
    product, chosen, uses = np.ones(size - 1), [], np.zeros(half)
    for j in range(dimension):
        errors = np.fft.irfft(spectrum * np.fft.rfft(product).conj(), size - 1)[:half]
        # Rounding settles ties alike on every machine.
        errors = np.where(uses == uses.min(), np.round(errors / product.sum(), 11), np.inf)
        best = int(errors.argmin())
        uses[best] += 1
        chosen.append(powers[best])
        product *= 1 + np.roll(kernel, -best) * 0.5 / (1 + j)
    return np.array(chosen, dtype=np.int64)


@lru_cache(maxsize=32)
def _powers_of_primitive_root(prime: int) -> Indices:
    order = prime - 1
    divisors = [k for k in range(2, order + 1) if order % k == 0]
    root = next(g for g in range(2, prime) if all(pow(g, order // k, prime) > 1 for k in divisors))
    return np.array([pow(root, k, prime) for k in range(order)])
