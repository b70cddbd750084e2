"""Which of the input's attributes and encodings are kept on a result shaped like the data.

File writers and readers act on this metadata. An integer dtype would wrap new values round, a fill
value or a valid range would mask them, and a filter would round them. So those are removed.
"""

import copy
import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.labels.markers import PACKING, is_marker

# Attributes, other than markers of missing cells, that describe only the stored numbers.
_OF_STORED_VALUES = re.compile(
    r"""
      grib_missing_?value                                                         # set by cfgrib
    | ((un)?packed_)?(valid|actual|data)_(range|min|max) | statistics_\w+         # ranges
    | flag_(values|masks|meanings)                                                # codes
    | _unsigned | dtype | nbits                                                   # types
    | least_significant_digit | (number_of_)?significant_(digits|bits)            # rounding
    | precision | _?quantiz\w+
    | _(chunksizes|storage|deflatelevel|shuffle|fletcher32|endianness|nofill|filter|codecs)
    """,
    re.IGNORECASE | re.VERBOSE,
)
# Attributes that are wrong for residuals: an offset cancels, and the quantity is another one.
_NOT_OF_DIFFERENCES = ("add_offset", "offsets", "calendar", "standard_name")
# Encodings that name coordinates, such as the one with a raster's projection.
_LINKS = ("grid_mapping", "cell_measures", "bounds")
# Encodings that write a time coordinate as it was read. Results do not change its values.
_TIME_CODING = ("units", "calendar", "dtype", "_FillValue", "missing_value", *PACKING)
# Attributes that rioxarray reads as a value for each band. It refuses to write any other number.
_BY_BAND = ("long_name", "units", "scales", "offsets")
# An operation and a hash or UUID, such as "from-zarr-" and 32 hexadecimal digits.
_DASK_KEY = re.compile(r".+-[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}")


def own_name(name: Hashable) -> Hashable:
    """None for a Dask key, which xarray takes as the name of an array that was given none."""
    return None if isinstance(name, str) and _DASK_KEY.fullmatch(name) else name


def without_bands(attrs: Mapping[Any, Any], sizes: Collection[int]) -> dict[Any, Any]:
    """The attributes, less those with a value for each position of a dimension of these sizes."""
    return {
        key: value
        for key, value in attrs.items()
        if not (key in _BY_BAND and np.ndim(value) == 1 and len(value) in sizes)
    }


def result_attrs(attrs: Mapping[Any, Any], is_difference: bool = False) -> dict[Any, Any]:
    """A copy of the attributes that hold for new values in the same units, or for residuals.

    Undecoded data is fitted in its packed units, so `scale_factor` and `add_offset` are kept: they
    still convert a result to physical units.
    """
    kept = {
        key: copy.deepcopy(value)
        for key, value in attrs.items()
        if not (is_marker(key) or _OF_STORED_VALUES.fullmatch(str(key)))
        and not (is_difference and key in _NOT_OF_DIFFERENCES)
    }
    for key in PACKING:
        # Readers unpack to the dtype of these attributes, so float32 would round the result.
        if (value := np.asarray(kept.get(key))).dtype.kind in "iuf" and value.size == 1:
            kept[key] = float(value.item())
    if is_difference and isinstance(kept.get("units"), str):
        kept["units"] = kept["units"].partition(" since ")[0]
    return kept


def links(encoding: Mapping[Any, Any]) -> dict[Any, Any]:
    """The entries of an encoding that name coordinates."""
    return {key: encoding[key] for key in _LINKS if key in encoding}


def without_storage(da: xr.DataArray) -> xr.DataArray:
    """Drop the dtypes, chunks and filters from the encodings. Times keep their units."""
    da = da.copy(deep=False)
    da.encoding = links(da.encoding)
    for variable in da.coords.variables.values():
        old = variable.encoding
        coding = {key: old[key] for key in _TIME_CODING if key in old and "units" in old}
        variable.encoding = links(old) | coding
    return da
