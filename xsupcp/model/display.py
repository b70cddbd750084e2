"""A fitted model in a few lines, as text and as HTML."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from xsupcp.core.problem import Problem
from xsupcp.core.reads.residuals import is_incomplete
from xsupcp.diagnostics.noise_scale import noise_scale
from xsupcp.diagnostics.variance import explained_variance
from xsupcp.labels.layout import Mode
from xsupcp.labels.noise_options import dims_of
from xsupcp.record import Record

_MAX_COVARIATES = 8  # rows of coefficients, so that the summary fits a screen
_MAX_COMPONENTS = 6  # columns, so that the table fits a line
_MAX_LABEL = 32  # characters of a name
# An option is not printed if it is empty or has this value.
_DEFAULTS = {
    "serial": "auto",
    "center": True,
    "covariance": "diagonal",
    "method": "auto",
    "init": "auto",
    "n_starts": "auto",
    "anneal": 0,
    "max_iter": Problem.max_iter,
    "tol": Problem.tol,
    "order": "total",
    "sign": "sum",
    "random_state": 0,
    "on_missing": "raise",
}


def as_text(record: Record) -> str:
    lines = [f"<{_title(record)}>"]
    lines += [f"  {key + ':':<16}{value}" for key, value in _summary_rows(record)]
    if table := _component_table(record):
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines.append("")
        for label, *cells in table:
            padded = map(str.rjust, cells, widths[1:])
            lines.append("  ".join(["", label.ljust(widths[0]), *padded]).rstrip())
    return "\n".join(lines)


def as_html(record: Record) -> str:
    parts = [
        f"<strong>{escape(_title(record))}</strong>",
        _html_table(_summary_rows(record), "left"),
    ]
    if table := _component_table(record):
        parts.append(_html_table(table, "right"))
    return f"<div>{''.join(parts)}</div>"


def _html_table(rows: Iterable[Sequence[str]], align: str) -> str:
    body = ""
    for label, *cells in rows:
        data = "".join(f'<td style="text-align:{align}">{escape(cell)}</td>' for cell in cells)
        body += f'<tr><th style="text-align:left;white-space:pre">{escape(label)}</th>{data}</tr>'
    return f"<table>{body}</table>"


def _title(record: Record) -> str:
    subject = "" if record.layout.name is None else f" of {_printable(record.layout.name)}"
    return f"SupCPModel{subject}: rank {record.fit.parameters.rank}"


def _summary_rows(record: Record) -> list[tuple[str, str]]:
    """Each fact's name and its text. Those that do not apply to this model are left out."""
    layout, fit, coding = record.layout, record.fit, record.coding

    def sized(dims: Sequence[str]) -> str:
        return " × ".join(f"{_printable(dim)} ({layout.sizes[dim]})" for dim in dims)

    names = _truncated([_printable(name) for name in coding.names], _MAX_COVARIATES)
    references = [f"{_printable(k)} = {_printable(v)}" for k, v in coding.references.items()]
    facts = {
        "samples": [sized(layout.sample_dims), *_left_out(record)],
        "modes": [sized(d) if len(d) == 1 else f"[{sized(d)}]" for d in layout.mode_dims],
        "never observed": _never_observed(record),
        "continuous": _continuous(record),
        "covariates": names or ["none"],
        "reference": references,
        "explained": _explained(record),
        "ridge": _ridge(record),
        "log-likelihood": [f"{fit.log_likelihood:,.2f}"],
        "noise variance": [f"{fit.parameters.noise_variance:.4g}", *_noise(record)],
        "uneven noise": _unevenness(record),
        "fit": _status(record),
        "rank": _rank_rule(record),
        "options": _options(record),
    }
    return [(name, ", ".join(parts)) for name, parts in facts.items() if parts]


def _left_out(record: Record) -> list[str]:
    dropped = int(is_incomplete(record.design).sum())
    counts = {
        "with no data": record.layout.n_samples - record.fit.n_observed_samples - dropped,
        "dropped for a missing covariate": dropped,
    }
    return [f"{count} {reason}" for reason, count in counts.items() if count]


def _continuous(record: Record) -> list[str]:
    if (continuous := record.fit.continuous) is None:
        return []
    name = _printable(record.layout.modes[continuous.mode])
    return [f"{name}, with a smooth mean, from {continuous.n_visits:,} visits"]


def _explained(record: Record) -> list[str]:
    covariates, factors, _ = explained_variance(record).values
    total = f"{covariates + factors:.1%} of the variance"
    return [total, f"{covariates:.1%} by covariates"] if record.coding.names else [total]


def _ridge(record: Record) -> list[str]:
    if not (fit := record.fit).ridge:
        return []
    cost = f"at least {fit.ridge_cost:.2%}" if fit.ridge_cost >= 5e-5 else "next to none"
    return [f"{fit.ridge:g}, against cancelling components; it cost {cost} of the variance"]


def _status(record: Record) -> list[str]:
    fit = record.fit
    status = ["converged" if fit.converged else "NOT converged"]
    if fit.stopped_early:
        status = ["stopped when a read added next to nothing to the explained share"]
    if fit.n_starts > 1:
        status.append(f"{fit.n_agreeing} of {fit.n_starts} starts reached this maximum")
    else:
        status.append("from a single start")
    if record.chunks is not None:
        status.append(f"{record.n_passes} read{'s' * (record.n_passes != 1)} of the data")
    return status


def _rank_rule(record: Record) -> list[str]:
    if (choice := record.rank_selection) is None:
        return []
    ranks = choice.log_likelihood["rank"].values
    rule = "held-out likelihood" if choice.criterion == "likelihood" else "replication in halves"
    note = f" ({choice.note})" if choice.note else ""
    return [f"by {rule}, from {ranks.min()} to {ranks.max()}{note}"]


def _options(record: Record) -> list[str]:
    """The options that differ from their defaults. The ridge has a line of its own."""
    return [
        f"{name}={value!r}"
        for name, value in record.options.items()
        if name != "ridge" and value not in ([], {}, None, _DEFAULTS.get(name))
    ]


def _noise(record: Record) -> list[str]:
    """What multiplies the noise variance."""
    found = [
        f"times {float(scale.min()):.2g} to {float(scale.max()):.2g} along {_joined(name)}"
        for name, scale in noise_scale(record).items()
    ]
    return found + ["over the weights"] * bool(record.noise and record.noise.known)


def _unevenness(record: Record) -> list[str]:
    """Advice to pass ``noise``, if the residual is uneven along a dimension that it lacks."""
    if record.fit.unevenness is None:
        return []
    layout, fitted = record.layout, record.options.get("noise", [])
    samples = layout.sample_dims if len(layout.sample_dims) > 1 else layout.sample_dims[0]
    ratios = zip([samples, *layout.modes], record.fit.unevenness, strict=True)
    found = {name: ratio for name, ratio in ratios if ratio and name not in fitted}
    if not found:
        return []
    where = ", ".join(f"{ratio:,.0f}-fold along {_joined(name)}" for name, ratio in found.items())
    advice = [*fitted, *found] if fitted or len(found) > 1 else next(iter(found))
    return [f"the residual's variance differs {where}; consider noise={advice!r}"]


def _joined(name: Mode) -> str:
    return " × ".join(map(_printable, dims_of(name)))


def _never_observed(record: Record) -> list[str]:
    """How many positions have NaN loadings, and how many cells a NaN mean."""
    parameters, counts = record.fit.parameters, []
    for dims, loading in zip(record.layout.mode_dims, parameters.loadings, strict=True):
        if count := np.isnan(loading).any(axis=1).sum():
            counts.append(f"{count:,} of {len(loading):,} along {_joined(dims)}")
    if count := np.isnan(parameters.mean).sum():
        counts.append(f"{count:,} of {parameters.mean.size:,} cells")
    return counts


def _component_table(record: Record) -> list[list[str]]:
    """A table with a column for each of the first components."""
    parameters = record.fit.parameters
    if parameters.rank == 0:
        return []

    def row(label: str, values: Iterable[float], form: str = ".4g") -> list[str]:
        return [label, *_truncated([f"{value:{form}}" for value in values], _MAX_COMPONENTS)]

    residual_variances = np.maximum(np.diag(parameters.factor_covariance), 0)
    table = [
        row(record.layout.component_dim, range(1, parameters.rank + 1)),
        row("score sd", record.fit.scores.std(axis=0)),
        row("residual sd", np.sqrt(residual_variances)),
    ]
    if record.replication is not None:
        table.insert(1, row("replication", record.replication, ".2f"))
    if parameters.intercept is not None:
        table.append(row("intercept", parameters.intercept))
    names, blank = record.coding.names, [""] * (len(table[0]) - 1)
    if names:
        table.append(["coefficients", *blank])
    for name, values in zip(names[:_MAX_COVARIATES], parameters.coefficients, strict=False):
        table.append(row(f"  {_printable(name)}", values))
    if len(names) > _MAX_COVARIATES:
        table.append([f"  ... {len(names) - _MAX_COVARIATES} more", *blank])
    return table


def _truncated(items: list[str], limit: int) -> list[str]:
    return items if len(items) <= limit else [*items[:limit], "..."]


def _printable(name: object) -> str:
    text = "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(name))
    return text if len(text) <= _MAX_LABEL else f"{text[: _MAX_LABEL - 3]}..."
