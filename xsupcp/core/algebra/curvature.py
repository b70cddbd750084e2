"""The damped Gauss–Newton step for the loadings, with the scores, B and Θ profiled out.

The Fisher information is the normal matrix N_k of each mode, plus a coupling that sees a step δV_k
only through the R × R products δV_k V_kᵀ. So the step is N_k⁻¹(gradient − Y_k V_k), where the Y_k
solve a system that is small however long the modes are (Phan, Tichavský and Cichocki 2013). They
say how the components mix with each other, the direction in which alternating updates are slow.

Matrices are stacked as (starts, modes, rank, rank).
"""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from xsupcp.core.algebra.likelihood import Evaluation, inverse_of
from xsupcp.core.algebra.ridge import ridged
from xsupcp.core.algebra.tensor import gram, join, scaled_inverse, split
from xsupcp.core.results import Array

# Up to this many unknowns, a direct solve is faster than conjugate gradients.
MOST_UNKNOWNS = 80
# Conjugate gradients stop at this share of their first residual: a damped step need not be exact.
RESIDUAL = 0.05
# This bounds their time where the system is badly conditioned.
MOST_ITERATIONS = 15
# EM adds the scores' posterior covariance to the normal matrices. At least this share of it stays,
# so that they can be inverted when a component has next to no variance.
LEAST_SPREAD = 0.01
# A relative curvature below this is rounding error, since the damping alone gives far more.
LEAST_CURVATURE = 1e-9


def gauss_newton(
    factors: Sequence[Array],
    targets: Sequence[Array],
    now: Evaluation,
    n_random: Array | None,
    n_fixed: int,
    damping: Array,
    earlier: Array,
    ridge: float = 0.0,
) -> tuple[Array, Array]:
    """σ² times the gradient, and the step that solves (information + damping × N) for it.

    `n_random` counts the samples if Σ_f is diagonal, which ties down the rotation. It is None if
    the scores or their covariance are free. `earlier` is the step before.
    """
    coupling, damping = _Coupling(factors, now, n_random, n_fixed, ridge), damping[:, None, None]
    moment, others = coupling.moment, coupling.others
    normals = (moment + now.spread)[:, None] * others
    gradients = [targets[k] - normals[:, k] @ factor for k, factor in enumerate(factors)]
    damped = (1 + damping) * moment + np.maximum(damping, LEAST_SPREAD) * now.spread
    inverses = scaled_inverse(normals := damped[:, None] * others)
    plain = [inverses[:, k] @ gradient for k, gradient in enumerate(gradients)]
    products = _products(plain, factors)
    if products[0].size <= MOST_UNKNOWNS:
        mixing = _directly(coupling, inverses, products)
    else:
        steps = split(earlier, [factor.shape[-1] for factor in factors])
        mixing = _by_conjugate_gradients(
            coupling, normals, inverses, products, _products(steps, factors)
        )
    return join(gradients), join([plain[k] - mixing[:, k] @ f for k, f in enumerate(factors)])


class _Coupling:
    """The map from the products δV_k V_kᵀ to the Y_k."""

    def __init__(
        self,
        factors: Sequence[Array],
        now: Evaluation,
        n_random: Array | None,
        n_fixed: int,
        ridge: float,
    ) -> None:
        self.grams = grams = np.stack([gram(factor) for factor in factors], axis=1)
        self.moment = moment = gram(now.scores)
        modes, left_out = _modes(len(factors))
        pairs = ridged(np.where(left_out, 1.0, grams[:, None, None]).prod(axis=3), ridge)
        self.others = pairs[:, modes, modes]
        self._across = pairs * moment[:, None, None]
        self._across[:, modes, modes] = 0

        # Refitting the scores absorbs part of a step: left · δWᵀW · right for each pair in
        # `_absorbed`, less the same product of `_turned` with the transpose.
        inverse = inverse_of(self.others[:, 0] * grams[:, 0])
        self._absorbed, self._turned = [(moment, inverse)], None
        if n_random is not None:
            fixed = gram(now.scores[..., :n_fixed])
            gain = now.spread / (n_random * now.noise_variance)[:, None, None]
            self._absorbed = [(moment - fixed, gain), (fixed, inverse)][: 1 + bool(n_fixed)]
            self._turned = now.spread, gain

    def __call__(self, products: Array) -> Array:
        whole = (products * self.others).sum(axis=1)
        absorbed = reduce(np.add, [left @ whole @ right for left, right in self._absorbed])
        if self._turned is not None:
            absorbed -= self._turned[0] @ whole.mT @ self._turned[1]
        return (self._across * products.mT[:, None]).sum(axis=2) - self.others * absorbed[:, None]

    def matrix(self) -> Array:
        """The same map on flattened matrices: (starts, modes, rank², modes × rank²)."""
        count, n_modes, rank, _ = self.grams.shape
        straight, transposed = _orders(rank)
        absorbed = reduce(np.add, [_kron(left, right) for left, right in self._absorbed])
        if self._turned is not None:
            absorbed -= _kron(*self._turned)[..., transposed]
        flat = self.others.reshape(count, n_modes, -1)
        matrix = (absorbed[:, :, None] * -flat[:, None])[:, None] * flat[..., None, None]
        across = self._across.reshape(count, n_modes, n_modes, -1)
        matrix[:, :, straight, :, transposed] += across.transpose(3, 0, 1, 2)
        return matrix.reshape(count, n_modes, rank * rank, -1)


def _directly(coupling: _Coupling, inverses: Array, products: Array) -> Array:
    """N⁻¹Y, from the products of the step that leaves the coupling out."""
    matrix, size = coupling.matrix(), products[0].size
    system = (_kron(inverses, coupling.grams) @ matrix).reshape(-1, size, size)
    system.reshape(len(system), -1)[:, :: size + 1] += 1
    solved = np.linalg.solve(system, products.reshape(-1, size, 1))
    return inverses @ (matrix @ solved[:, None]).reshape(products.shape)


def _by_conjugate_gradients(
    coupling: _Coupling, normals: Array, inverses: Array, products: Array, earlier: Array
) -> Array:
    """N⁻¹Y, iteratively. Each matrix M stands for the step MV, so inner products use VVᵀ."""

    def inner(a: Array, b: Array) -> Array:
        return np.vecdot(a.reshape(len(a), -1), b.reshape(len(b), -1))[:, None, None, None]

    def times(step: Array) -> tuple[Array, Array]:
        """The information times a step, and the step's curvature."""
        moved = step @ coupling.grams
        change = normals @ step + coupling(moved)
        return change, inner(moved, change)

    # Begin with a step that mixes no components: uncoupled, every mode would make the same
    # correction, and together they would overshoot.
    to_span = scaled_inverse(coupling.grams, 1e-8)
    mixing = products @ to_span
    residual = coupling(products - mixing @ coupling.grams) - normals @ mixing
    least = RESIDUAL**2 * inner(inverses @ residual @ coupling.grams, residual)
    # Search along the last step first. It is near the flattest direction, which CG finds last.
    change, curvature = times(direction := earlier @ to_span)
    length = _ratio_or_zero(inner(direction @ coupling.grams, residual), curvature)
    mixing, residual = mixing + length * direction, residual - length * change
    going, size = np.ones(least.shape, dtype=bool), np.zeros(least.shape)
    for _ in range(MOST_ITERATIONS):
        preconditioned = inverses @ residual
        size, last = inner(preconditioned @ coupling.grams, residual), size
        if not (going := going & (size > np.abs(least))).any():
            break
        direction = going * preconditioned + _ratio_or_zero(going * size, last) * direction
        change, curvature = times(direction)
        # Where loadings coincide, rounding can leave a direction without curvature.
        going &= curvature > LEAST_CURVATURE * size
        length = _ratio_or_zero(going * size, curvature)
        mixing, residual = mixing + length * direction, residual - length * change
    return mixing


def _ratio_or_zero(a: Array, b: Array) -> Array:
    return np.divide(a, b, out=np.zeros(a.shape), where=b > 0)


def _products(steps: Sequence[Array], factors: Sequence[Array]) -> Array:
    return np.stack([a @ b.mT for a, b in zip(steps, factors, strict=True)], axis=1)


def _kron(first: Array, second: Array) -> Array:
    product = first[..., :, None, :, None] * second[..., None, :, None, :]
    return product.reshape(*first.shape[:-2], first.shape[-1] ** 2, -1)


@cache
def _orders(rank: int) -> tuple[Array, Array]:
    """The indices of a flattened matrix, and those of its transpose."""
    order = np.arange(rank * rank)
    return order, order.reshape(rank, rank).T.ravel()


@cache
def _modes(count: int) -> tuple[Array, Array]:
    """The modes' indices, and for each pair of modes a mask that marks the two."""
    one = np.eye(count, dtype=bool)
    return np.arange(count), (one[:, None] | one)[..., None, None]
