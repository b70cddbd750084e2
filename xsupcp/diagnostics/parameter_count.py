"""The number of free parameters."""

from xsupcp.diagnostics.variance import observed_loadings
from xsupcp.record import Record


def n_parameters(record: Record) -> int:
    """The paper's count, plus any fitted noise variances. A spline counts by its coefficients."""
    fit, noise = record.fit, record.noise
    lengths = list(map(len, observed_loadings(fit.parameters)))
    if fit.continuous is not None:
        lengths[fit.continuous.mode] = fit.continuous.n_functions
    covariance = record.options.get("covariance", "diagonal")
    count = with_even_noise(record.design.shape[1], fit.parameters.rank, lengths, covariance)
    if noise is not None:
        count += sum(len(each) - 1 for each in noise.variances) + (noise.freedom is not None)
    return count


def with_even_noise(q: int, rank: int, lengths: list[int], covariance: str) -> int:
    """For SupCP and SupSVD, extended to a full or zero factor covariance."""
    lengths = [length for length in lengths if length > 1]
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
