"""Whether a model's parameters are the only ones that give its distribution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from types import MappingProxyType

import numpy as np

from xsupcp.core.results import Array, Parameters
from xsupcp.diagnostics.k_rank import TOLERANCE, k_rank_bounds
from xsupcp.diagnostics.variance import observed_loadings
from xsupcp.labels.layout import Mode

# Variances that differ by less than this share of the largest cannot be told apart.
_SAME_VARIANCE = 1e-10


@dataclass(frozen=True, repr=False)
class Identifiability:
    """What is known of a model's uniqueness, up to the order and signs of its components.

    It is true if the parameters are shown to be identifiable. The conditions are sufficient and
    not necessary, so false means "not shown".

    Attributes
    ----------
    shown : bool
    reason : str
    covariate_k_rank : int
        The k-rank of YB, the scores that the covariates predict.
    k_ranks : mapping
        The k-rank of each mode's loadings.
    required : int
        2R + K, which Theorem 1 of Lock and Li (2018) asks `total` to reach.
    exact : bool
        False if some k-rank is a lower bound, since finding it would take too long.
    """

    shown: bool
    reason: str
    covariate_k_rank: int
    k_ranks: Mapping[Mode, int]
    required: int
    exact: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "k_ranks", MappingProxyType(dict(self.k_ranks)))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), tuple((vars(self) | {"k_ranks": dict(self.k_ranks)}).values())

    @property
    def total(self) -> int:
        """The sum of all the k-ranks."""
        return self.covariate_k_rank + sum(self.k_ranks.values())

    def __bool__(self) -> bool:
        return self.shown

    def __repr__(self) -> str:
        ranks = [f"covariates {self.covariate_k_rank}"]
        ranks += [f"{mode!r} {k}" for mode, k in self.k_ranks.items()]
        return (
            f"<Identifiability: {'identifiable' if self else 'not shown'}>\n  {self.reason}\n"
            f"  k-ranks{'' if self.exact else ', at least'}: {', '.join(ranks)}"
        )


def identifiability(
    parameters: Parameters, design: Array, modes: Sequence[Mode]
) -> Identifiability:
    """Check Theorem 1, or the simpler conditions of the cases that it leaves out.

    The theorem also needs a design of full column rank, which every fit has checked.
    """
    loadings, rank = observed_loadings(parameters), parameters.rank
    expected = parameters.expected_scores(design)
    moments = expected.T @ expected / len(design) + parameters.factor_covariance
    # An effect that is rounding error beside the scores must not be scaled up to a direction.
    expected = expected * (np.mean(expected**2, axis=0) > TOLERANCE**2 * np.diag(moments))
    bounds = [k_rank_bounds(matrix) for matrix in (expected, *loadings)]
    covariates, *k_ranks = (lower for lower, _ in bounds)
    total, required = covariates + sum(k_ranks), 2 * rank + len(modes)
    exact = all(lower == upper for lower, upper in bounds)
    lengths = [len(loading) for loading in loadings]
    is_matrix = prod(lengths) == max(lengths)  # Modes of length 1 do not count.

    if rank == 0:
        shown, reason = True, "At rank 0 there is only the noise variance."
    elif np.diag(moments).min() <= _SAME_VARIANCE * parameters.noise_variance:
        shown, reason = False, "A component has no variance, so its loadings are free."
    elif is_matrix and rank >= max(lengths):
        shown, reason = False, "The components span the whole mode, which leaves no room for noise."
    elif rank == 1:
        shown, reason = True, "A single component is unique, without need of Theorem 1."
    elif is_matrix:
        shown, reason = _single_mode(parameters)
    elif total >= required and covariates == 0 and k_rank_bounds(moments)[0] < rank:
        # The theorem's proof factorizes the mean. Without one, the scores must span the rank.
        shown, reason = False, "The scores are collinear, and some have no covariate effect."
    else:
        shown = total >= required
        reason = (
            f"The k-ranks sum to {'' if exact else 'at least '}{total}, and Theorem 1 asks for "
            f"2R + K = {required}.{'' if shown else ' That is sufficient, but not necessary.'}"
        )
    by_mode = dict(zip(modes, k_ranks, strict=True))
    return Identifiability(shown, reason, covariates, by_mode, required, exact)


def _single_mode(parameters: Parameters) -> tuple[bool, str]:
    """SupSVD's loadings are eigenvectors of the covariance, unique if their eigenvalues are."""
    variances = np.sort(np.r_[0, np.diag(parameters.factor_covariance)])
    if np.diff(variances).min() > _SAME_VARIANCE * variances[-1]:
        return True, "With one mode, orthonormal loadings and distinct factor variances suffice."
    return False, "With one mode, the factor variances would have to be distinct and positive."
