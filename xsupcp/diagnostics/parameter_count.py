"""The number of free parameters."""

from xsupcp.core.results import Parameters
from xsupcp.diagnostics.variance import observed_loadings


def n_parameters(parameters: Parameters, covariance: str) -> int:
    """The paper's counts for SupCP and SupSVD, extended to a full or zero factor covariance."""
    q, rank = parameters.coefficients.shape
    lengths = [len(loading) for loading in observed_loadings(parameters) if len(loading) > 1]
    if covariance == "zero":
        return _low_rank_array([q, *lengths], rank) + 1
    if len(lengths) < 2:
        return rank * (1 + q + max(lengths, default=1)) - rank * (rank + 1) // 2 + 1
    in_covariance = rank * (rank + 1) // 2 if covariance == "full" else rank
    return rank * (q + sum(lengths) - len(lengths)) + in_covariance + 1


def _low_rank_array(shape: list[int], rank: int) -> int:
    """Without factors, the model is one array of this rank: the covariates' effects on cells."""
    if 0 in shape:
        return 0
    lengths = [length for length in shape if length > 1]
    if len(lengths) > 2:
        return rank * (sum(lengths) - len(lengths) + 1)
    # A matrix's components can be rotated, which takes away parameters.
    rows, columns = [*lengths, 1, 1][:2]
    rank = min(rank, rows, columns)
    return rank * (rows + columns - rank)
