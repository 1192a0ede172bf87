"""Lists of indices in which text such as "8-55" stands for a range, with both its ends."""

import json
import re
from collections.abc import Iterable, Sequence
from itertools import chain, groupby

from deploy.errors import InputError
from deploy.files.limits import MAX_CHOSEN

_RANGE = re.compile(r"\s*([0-9]{1,15})\s*[-–]\s*([0-9]{1,15})\s*")
_LONGEST_LIST = 12


def expanded(items: Sequence[int | str], key: str) -> list[int]:
    """Return the indices that a key lists, in its order. Raises InputError."""
    ranges = [_as_range(item, key) for item in items]
    if (count := sum(map(len, ranges))) > MAX_CHOSEN:
        raise InputError(
            f"{key} lists {count:,} indices, above the limit of {MAX_CHOSEN:,}. Choose fewer."
        )
    indices = list(chain(*ranges))
    if len(set(indices)) < len(indices):
        raise InputError(f"{key} has an index twice. List each once.")
    return indices


def _as_range(item: int | str, key: str) -> range:
    if not isinstance(item, str):
        return range(item, item + 1)
    found = _RANGE.fullmatch(item)
    if found is None or int(found[1]) > int(found[2]):
        raise InputError(
            f"{key}: {item!r} is not a range. Write its first and then its last index, as in "
            '[1, "8-55"].'
        )
    return range(int(found[1]), int(found[2]) + 1)


def as_ranges(indices: Iterable[int]) -> str:
    """Return indices as a key would list them, such as [0, "29-35"]. A long list is cut short."""
    items = []
    for _, pairs in groupby(enumerate(map(int, indices)), lambda pair: pair[1] - pair[0]):
        run = [index for _, index in pairs]
        items.append(json.dumps(run[0] if len(run) == 1 else f"{run[0]}-{run[-1]}"))
    if len(items) > _LONGEST_LIST:
        items[_LONGEST_LIST:] = ["..."]
    return f"[{', '.join(items)}]"
