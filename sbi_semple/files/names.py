"""Columns' names, as different programs spell them."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import lru_cache

from sbi_semple.files.numbers import plain


@lru_cache(maxsize=100_000)
def folded(name: str) -> str:
    """A name without what programs change in it: letter case, and spaces that R turns to dots."""
    return re.sub(r"[\s._]+", "_", plain(name).casefold())


@lru_cache(maxsize=100_000)
def _in_r(name: str) -> str:
    """What R's `make.names` turns a name into."""
    name = plain(name)
    return re.sub(r"[^\w.]", ".", name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}")


def named_like(name: str, names: Sequence[str]) -> list[str]:
    """Those that are this name; failing that, but for its case; failing that, as R rewrites it."""
    return (
        [own for own in names if own == name]
        or [own for own in names if folded(own) == folded(name)]
        or [own for own in names if own == _in_r(name) or name == _in_r(own)]
    )


def nearest(word: str, known: Iterable[str]) -> str:
    """A question that names the most similar of the known words, if any is similar."""
    by_fold = {folded(each): each for each in known}
    return "".join(
        f" Did you mean {by_fold[w]!r}?" for w in get_close_matches(folded(word), by_fold, 1, 0.5)
    )
