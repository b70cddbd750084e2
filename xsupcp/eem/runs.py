"""Read a run's folder: find its scans, blanks and absorbance, and pair them."""

import os
from collections.abc import Iterable, Mapping
from itertools import compress
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.core.results import Array
from xsupcp.eem.formats import Axis, Matrix
from xsupcp.eem.items import Item, Report, as_patterns, choose, read_items
from xsupcp.eem.names import are_blanks
from xsupcp.eem.pairing import guesses, namesakes, nearest, warn_if_loose
from xsupcp.eem.reading import Paths, check_options, labelled_eems, labelled_spectra
from xsupcp.eem.sample_names import sample_names
from xsupcp.eem.text import refuse
from xsupcp.eem.wavelengths import positions

Pairs = Mapping[Any, str | os.PathLike[str]] | pd.Series


def read_run(
    folder: str | os.PathLike[str],
    *,
    scans: Paths | None = None,
    blanks: Paths | Pairs | None = None,
    absorbance: Paths | Pairs | None = None,
    ignore: Paths | None = None,
    names: Iterable[Any] | None = None,
    rows: Axis | None = None,
    decimal: Literal[".", ","] | None = None,
) -> xr.Dataset:
    """Read the scans, blanks and absorbance in a folder and those below it, and pair them.

    Contents tell EEMs from spectra, and names tell blanks from scans. A scan takes the blank and
    the absorbance of its own name, apart from case, time stamps and words such as ``SEM``,
    ``_blank`` or ``_Abs``. Without a blank of its own, it takes that of its folder or day, or the
    only one. A tie raises a ValueError, and lesser doubts get an `InputWarning`.

    A pattern such as ``"*_ref.csv"`` or ``"monday"`` is matched, in any case, with a file's name,
    its path within `folder`, the folders that it is in, and the names within it.

    Parameters
    ----------
    folder : path
        All of it is read into memory.
    scans : pattern or list of patterns, optional
        The EEMs that are samples. By default all but the blanks.
    blanks, absorbance : pattern, list of patterns or mapping, optional
        The files to pair from. A dict or Series goes from a sample's name or a pattern to its file,
        and other samples are paired as usual.
    ignore : pattern or list of patterns, optional
        Files to leave unread.
    names : iterable, optional
        The samples' names in your own table. Each scan takes the longest that its path contains as
        whole words. By default, it has its file's name without the words for its kind, and without
        a time stamp in front unless that tells samples apart.
    rows, decimal : optional
        As for `read`.

    Returns
    -------
    xarray.Dataset
        For `correct`: ``eem``, and any ``blank`` and ``absorbance``, along ``sample``. They are NaN
        for a sample that has none. The coordinate ``files`` says what was paired, and the attribute
        ``left_out`` has a line for everything else, with the cause.

    Examples
    --------
    >>> run = xsupcp.eem.read_run("survey", blanks={"monday": "mq_1.csv", "tuesday": "mq_2.csv"})
    >>> run["files"].to_pandas()
    >>> xsupcp.eem.correct(run)
    """
    check_options(rows, decimal)
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a path, not a {type(folder).__name__}.")
    if not (root := Path(folder).expanduser()).is_dir():
        raise FileNotFoundError(f"There is no folder {os.fspath(folder)!r}. For files, use read.")
    report = Report()
    eems, spectra = read_items(root, ignore, rows, decimal, report)
    samples, waters = _samples_and_blanks(root, eems, scans, blanks, report)
    samples = _of_one_kind(samples, report)
    labels = sample_names(samples, [*waters, *spectra], names)

    is_chosen = absorbance is not None and not _is_pairs(absorbance)
    offered = choose(root, spectra, absorbance, "absorbance") if is_chosen else spectra
    paired = {
        "eem": {sample: sample for sample in samples},
        "blank": _paired(root, labels, waters, blanks, "blanks"),
        "absorbance": _paired(root, labels, offered, absorbance, "absorbance"),
    }
    _report_unused(paired, waters, spectra, absorbance is None, blanks is None, report)
    _warn_of_gaps(labels, paired, report)

    like = samples[0].data._replace(is_blank_subtracted=samples[0].is_processed)
    values = np.array([each.data.values for each in samples])
    run = labelled_eems(values, list(labels.values()), like).to_dataset(name="eem")
    if found := paired["blank"]:
        values = np.array([_on_grid(root, found.get(sample), like) for sample in samples])
        run["blank"] = run["eem"].dims, values
    if found := paired["absorbance"]:
        some = labelled_spectra([each.data for each in found.values()], [labels[s] for s in found])
        run["absorbance"] = some.reindex(sample=run["sample"])
    table = [[each[s].source if s in each else "" for each in paired.values()] for s in samples]
    run = run.assign_coords(kind=list(paired), files=(("sample", "kind"), np.array(table, object)))
    return run.assign_attrs(left_out="\n".join(report.lines(sorted(report.causes))))


def _is_pairs(given: Any) -> bool:
    return isinstance(given, Mapping | pd.Series)


def _samples_and_blanks(
    root: Path, eems: list[Item], scans: Any, blanks: Any, report: Report
) -> tuple[list[Item], list[Item]]:
    """The EEMs that are samples and those that are blanks, by their names and the arguments."""
    if not eems:
        seen = " ".join(report.lines([*report.losses, *report.causes][:3]))
        raise ValueError(f"There is no EEM in {str(root)!r} or below it. {seen}".strip())
    flags = are_blanks([each.name for each in eems])
    waters = {each for each in compress(eems, flags) if not each.is_processed}
    chosen = set(eems if scans is None else ())
    for pattern in [] if scans is None else as_patterns(scans, "scans"):
        chosen.update(picked := choose(root, eems, pattern, "scans"))
        # A blank is a sample if a pattern picks no scan beside it, so "monday" keeps its blank.
        if waters.issuperset(picked):
            waters.difference_update(picked)
    if _is_pairs(blanks):
        waters.update(choose(root, eems, list(dict(blanks).values()), "blanks"))
    elif blanks is not None:
        named = set(choose(root, eems, blanks, "blanks"))
        cause = "it looks like a blank. If it is a sample, list it in scans=."
        for each in eems:
            if each in waters and each not in named:
                report.leave(each.source, cause, is_loss=True)
        chosen, waters = chosen - waters, named
    for each in set(eems) - chosen - waters:
        report.causes.setdefault(each.source, "scans= does not name it.")
    if not (samples := [each for each in eems if each in chosen and each not in waters]):
        shown = listing(each.source for each in eems)
        raise ValueError(f"All the EEMs look like blanks: {shown}. Name the samples with scans=.")
    return samples, [each for each in eems if each in waters]


def _of_one_kind(samples: list[Item], report: Report) -> list[Item]:
    """The raw scans if there are any, and of those, the ones on the most common grid."""
    if raw := [each for each in samples if not each.is_processed]:
        known = {each.name.keys[-1] for each in raw}
        cause = "it is processed, and the raw scans are used. To take it, pass scans=."
        for each in samples:
            if each.is_processed:
                report.leave(each.source, cause, is_loss=each.name.keys[-1] not in known)
    grids: dict[Item, list[Item]] = {}  # by the first scan that has each
    for each in raw or samples:
        first = next((first for first in grids if first.data.has_grid_of(each.data)), each)
        grids.setdefault(first, []).append(each)
    kept = max(grids.values(), key=len)
    for each in (each for grid in grids.values() if grid is not kept for each in grid):
        cause = f"its wavelengths differ from those of {kept[0].source}. Read it with scans=, "
        report.leave(each.source, cause + "correct it, and join the runs with align.", is_loss=True)
    return kept


def _paired(
    root: Path, labels: dict[Item, Any], offered: list[Item], given: Any, argument: str
) -> dict[Item, Item]:
    """The blank or the absorbance of each sample that has one.

    It is the one that the caller gave it, or else its namesake, a blank nearby, or a guess.
    """
    samples, fixed = list(labels), _given_pairs(root, labels, offered, given, argument)
    ours, theirs = [each.name for each in samples], [each.name for each in offered]
    options = namesakes(ours, theirs)  # for each sample, positions in `offered`
    unsettled = {i: sample for i, sample in enumerate(samples) if sample not in fixed}
    borrowed = []
    if argument == "blanks":
        owned = {j for found in options for j in found}
        free = [j for j in range(len(offered)) if j not in owned]
        pool = free or sorted(owned)
        is_meant = given is not None and len(pool) == 1
        for i, (found, is_foreign) in enumerate(nearest(ours, [theirs[j] for j in pool])):
            # A tie among other samples' blanks only means that this one has none.
            if i in unsettled and not options[i] and (free or len(found) == 1):
                options[i] = [pool[j] for j in found]
                if found and (is_foreign or owned) and not is_meant:
                    borrowed.append(f"{labels[samples[i]]} takes {offered[options[i][0]].source}")
    else:
        own = [(ours[i], theirs[options[i][0]]) for i in unsettled if len(options[i]) == 1]
        warn_if_loose(own, argument)
    guessed = {i: j for i, j in guesses(ours, theirs, options).items() if i in unsettled}
    if guessed and (given is None or _is_pairs(given)):
        shown = listing(f"{samples[i].source} with {offered[j].source}" for i, j in guessed.items())
        warn(
            f"These are paired by a guess, as their names agree only in part: {shown}. Pass "
            f"{argument}= a pattern to confirm that, or a dict by sample.",
            InputWarning,
        )
    for i, sample in unsettled.items():
        found = [guessed[i]] if i in guessed else options[i]
        if len(sources := [offered[j].source for j in found]) > 1:
            raise ValueError(
                f"The names do not show which of {listing(sources)} belongs to {labels[sample]!r}. "
                f"Pass {argument}= a pattern for those to use, or a dict such as "
                f"{ {labels[sample]: sources[0]}!r}, whose keys may be patterns too."
            )
        if found:
            fixed[sample] = offered[found[0]]
    if borrowed:
        warn(
            f"Some samples have no blank of their own name, folder or day: {listing(borrowed)}. To "
            "choose, pass blanks= a dict by sample.",
            InputWarning,
        )
    return {sample: fixed[sample] for sample in samples if sample in fixed}


def _given_pairs(
    root: Path, labels: dict[Item, Any], offered: list[Item], given: Any, argument: str
) -> dict[Item, Item]:
    """The partners that a mapping gives, whose keys are samples' names or patterns."""
    pairs: dict[Item, Item] = {}
    for key, file in dict(given).items() if _is_pairs(given) else ():
        if len(named := choose(root, offered, file, argument)) > 1:
            shown = listing(each.source for each in named)
            raise ValueError(f"{argument} has {file!r}, which could be any of {shown}. Name one.")
        meant = [sample for sample, label in labels.items() if str(label) == str(key)]
        pairs |= dict.fromkeys(meant or choose(root, list(labels), str(key), argument), named[0])
    return pairs


def _report_unused(
    paired: dict[str, dict[Item, Item]],
    waters: list[Item],
    spectra: list[Item],
    is_absorbance_guessed: bool,
    are_blanks_guessed: bool,
    report: Report,
) -> None:
    """Note the blanks and spectra that no sample took."""
    used = {*paired["blank"].values(), *paired["absorbance"].values()}
    is_whole = not any(cause.startswith(("scans=", "ignore=")) for cause in report.causes.values())
    for each in waters:
        if each not in used:
            cause = "it looks like a blank, and no sample takes it. If it is a sample, use scans=."
            report.leave(each.source, cause, is_whole and are_blanks_guessed)
    # Beside absorbance that was paired, a spectrum suggests a lost scan. Elsewhere it is more
    # likely a correction, unless samples go without.
    homes = {each.path.parent for each in paired["absorbance"].values()}
    is_short = len(paired["absorbance"]) < len(paired["eem"])
    for each, is_blank in zip(spectra, are_blanks([each.name for each in spectra]), strict=True):
        if each not in used:
            is_loss = is_short or (is_whole and each.path.parent in homes and not each.inner)
            is_loss = is_loss and is_absorbance_guessed and not is_blank
            report.leave(each.source, "it is a spectrum that no sample takes.", is_loss)


def _warn_of_gaps(
    labels: dict[Item, Any], paired: dict[str, dict[Item, Item]], report: Report
) -> None:
    if count := len(report.losses):
        more = f'\nand {count - 5} more, in attrs["left_out"].' * (count > 5)
        warn("Left out:\n" + "\n".join(report.lines(report.losses[:5])) + more, InputWarning)
    if next(iter(labels)).is_processed:
        warn(
            "The scans are processed, so their blank counts as subtracted. If they had the inner "
            'filter correction or Raman units too, use drop_vars on "absorbance" or "blank".',
            InputWarning,
        )
    elif not paired["blank"]:
        warn("No EEM is named as a blank. If one is, name it with blanks=.", InputWarning)
    for kind, argument in (("blank", "blanks"), ("absorbance", "absorbance")):
        if paired[kind] and (bare := [labels[s] for s in labels if s not in paired[kind]]):
            warn(
                f"There is no {kind} for {listing(bare)}. Pass {argument}= a dict by sample, or "
                "drop them with drop_sel(sample=...) before correct.",
                InputWarning,
            )


def _on_grid(root: Path, blank: Item | None, like: Matrix) -> Array:
    if blank is None:
        return np.full_like(like.values, np.nan)
    down = positions(blank.data.emission, like.emission)
    across = positions(blank.data.excitation, like.excitation)
    if min(down.min(), across.min()) < 0:
        raise refuse(
            root / blank.path,
            "this blank lacks some of its samples' wavelengths. Choose another with blanks=, or "
            "ignore= it here, and give it to correct after align.",
        )
    return np.asarray(blank.data.values[np.ix_(down, across)])
