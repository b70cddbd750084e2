"""Small random edits to JSON data and to bytes."""

import copy

from hypothesis import strategies as st

ODD = [None, True, -1, 0, 1, 3, 10**12, 0.5, "", "x", "<i8", "<U999999999", [], [1], {}]
ODD += [{"__type__": "range", "value": [0, 10**12, 1]}, {"__type__": "tuple", "value": []}]


def places(data, path=()):
    if isinstance(data, dict | list):
        for key in data if isinstance(data, dict) else range(len(data)):
            yield (*path, key)
            yield from places(data[key], (*path, key))


@st.composite
def edited(draw, data):
    """A copy with one value replaced or dropped, and the path to that value."""
    holder = data = copy.deepcopy(data)
    path = draw(st.sampled_from(list(places(data))))
    for key in path[:-1]:
        holder = holder[key]
    if draw(st.integers(0, 3)):
        holder[path[-1]] = draw(st.sampled_from(ODD))
    else:
        del holder[path[-1]]
    return data, path


@st.composite
def damaged(draw, content):
    """Bytes that are cut short, or have one bit flipped."""
    place = draw(st.integers(0, len(content) - 1))
    if not draw(st.integers(0, 4)):
        return content[:place]
    flipped = content[place] ^ (1 << draw(st.integers(0, 7)))
    return content[:place] + bytes([flipped]) + content[place + 1 :]
