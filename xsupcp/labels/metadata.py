"""Which of the input's attributes and encodings are still true of a result in its shape.

Writers and readers act on both. An integer dtype wraps new values round, a fill value or a valid
range blanks them, and a filter rounds them. So every such result gets its metadata here.
"""

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

# Attributes that hold only for the numbers that were stored. Producers differ in their case.
_OF_STORED_VALUES = re.compile(
    r"""
      _?fill_?value | (grib_)?missing_?value | (gdal_)?_?no_?data(_?val(ue)?s?)?  # marks of gaps
    | ((un)?packed_)?(valid|actual|data)_(range|min|max) | statistics_\w+         # ranges
    | flag_(values|masks|meanings)                                                # codes
    | _unsigned | dtype | nbits                                                   # types
    | least_significant_digit | (number_of_)?significant_(digits|bits)            # rounding
    | precision | _?quantiz\w+
    | _(chunksizes|storage|deflatelevel|shuffle|fletcher32|endianness|nofill|filter|codecs)
    """,
    re.IGNORECASE | re.VERBOSE,
)
# Undecoded data is fitted in its packed units, so these still turn a result into physical ones.
PACKING = ("scale_factor", "add_offset")
# A difference has no origin, and is not the quantity itself.
_OF_LEVELS = ("add_offset", "offsets", "calendar", "standard_name")
# Encodings that name coordinates, such as the one with a raster's projection.
_LINKS = ("grid_mapping", "cell_measures", "bounds")
_TIME_CODING = ("units", "calendar", "dtype", "_FillValue", "missing_value", *PACKING)


def true_attrs(attrs: Mapping[Any, Any], is_difference: bool = False) -> dict[Any, Any]:
    """A copy of those that hold for other values in the same units, or for differences of them."""
    kept = {
        key: copy.deepcopy(value)
        for key, value in attrs.items()
        if not (_OF_STORED_VALUES.fullmatch(str(key)) or (is_difference and key in _OF_LEVELS))
    }
    for key in PACKING:
        # Readers unpack to the type of these, which would round the result.
        if (value := np.asarray(kept.get(key))).dtype.kind in "iuf" and value.size == 1:
            kept[key] = float(value.item())
    if is_difference and isinstance(kept.get("units"), str):
        kept["units"] = kept["units"].partition(" since ")[0]
    return kept


def links(encoding: Mapping[Any, Any]) -> dict[Any, Any]:
    """The only part of an encoding that says nothing of values or of a store."""
    return {key: encoding[key] for key in _LINKS if key in encoding}


def without_storage(da: xr.DataArray) -> xr.DataArray:
    """`da`, free of the types, chunks and filters of its source. Times keep their units."""
    da = da.copy(deep=False)
    da.encoding = links(da.encoding)
    for variable in da.coords.variables.values():
        old = variable.encoding
        coding = {key: old[key] for key in _TIME_CODING if key in old and "units" in old}
        variable.encoding = links(old) | coding
    return da


def as_computed(da: xr.DataArray, is_difference: bool = False) -> xr.DataArray:
    """`da`, which has new values and its input's metadata, with only what is still true."""
    da = without_storage(da)
    da.attrs = true_attrs(da.attrs, is_difference)
    return da
