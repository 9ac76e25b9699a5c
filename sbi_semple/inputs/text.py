"""Text among outcomes.

A word travels as a number that depends on the word alone, so that workers and checkpoints need no
common list. A `Vocabulary` then gives each column's words the small codes that are modelled.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.inputs.arrays import as_tensor, filled
from sbi_semple.inputs.warning import ImpossibleError

# A word's number is whole, and lies in (−2 TOKEN, −TOKEN], where float64 is still exact.
TOKEN = 2**52
# More words than this in a column are labels of rows, which no simulator reproduces.
MAX_WORDS = 64


def token(word: str) -> float:
    digest = hashlib.blake2b(word.encode(errors="surrogatepass"), digest_size=8).digest()
    return -float(TOKEN + int.from_bytes(digest) % TOKEN)


def spelled(value: Any, what: str) -> tuple[Tensor, frozenset[str]]:
    """`as_tensor` with a token for each word, and those words. Text that is a number stays one."""
    try:
        return as_tensor(value, what), frozenset()
    except TypeError as error:
        try:
            cells = np.array(value.to_numpy() if hasattr(value, "to_numpy") else value, object)
        except (ValueError, TypeError, RuntimeError):
            raise error from None
        texts = {cell for cell in cells.flat if isinstance(cell, str)}
        if not (words := frozenset(text for text in texts if not is_number(text))):
            raise
    numbers = {text: token(text) if text in words else float(text) for text in texts}
    flat = [numbers[cell] if isinstance(cell, str) else filled(cell) for cell in cells.flat]
    return as_tensor(flat, what).reshape(cells.shape), frozenset(map(str, words))


def with_words(values: Tensor, words: Iterable[str]) -> Any:
    """The values themselves or, if there are words, an array with each in its token's place."""
    if not (words := list(words)):
        return values
    cells = values.numpy().astype(object)
    for word in words:
        cells[values.numpy() == token(word)] = word
    return cells


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _groups(names: tuple[str, ...] | None) -> dict[str, slice | list[int]]:
    """The places on the last axis that share their words, by the name that the user knows."""
    groups = dict[str, list[int]]()
    for place, name in enumerate(names or ()):
        groups.setdefault(name.rpartition("[")[0] or name, []).append(place)
    return {**groups} or {"": slice(None)}


@dataclass(frozen=True)
class Vocabulary:
    """Each column's simulated words. The first has the code −1, the second −2, and so on."""

    words: Mapping[str, tuple[str, ...]]

    def extended(
        self, values: Tensor, names: tuple[str, ...] | None, words: Iterable[str]
    ) -> "Vocabulary":
        """With those of `words` whose tokens are among the values."""
        result, tokens = dict(self.words), {token(word): word for word in sorted(words)}
        for name, places in _groups(names).items() if tokens else ():
            own, known = values[..., places], result.get(name, ())
            present = set(own[own <= -TOKEN].unique().tolist())
            if new := [w for key, w in tokens.items() if key in present and w not in known]:
                result[name] = (*known, *new)
            if len(result.get(name, ())) > MAX_WORDS:
                raise ValueError(
                    f"{_column(name)} holds over {MAX_WORDS} different words, such as "
                    f"{new[:3]}. Leave it out, or merge its levels."
                )
        return Vocabulary(result)

    def coded(
        self, values: Tensor, names: tuple[str, ...] | None, words: Iterable[str], what: str
    ) -> Tensor:
        """The values with codes in the place of tokens. Raises at a word that has none."""
        if not (words := sorted(words)):
            return values
        values = values.clone()
        for name, places in _groups(names).items():
            own, known = values[..., places], self.words.get(name, ())
            taken = torch.isin(own, -1 - torch.arange(len(known)).to(own))
            if taken.any():
                raise ValueError(
                    f"{_column(name)} mixes words with the number {own[taken][0]:g}, which stands "
                    "for one of them. Write that number as a word too."
                )
            for word in (word for word in words if (own == token(word)).any()):
                if word not in known:
                    given = f"only {list(known)}" if known else "numbers there"
                    raise ImpossibleError(
                        f"{_column(name)} of {what} holds the level {word!r}, which no simulation "
                        f"gives; they give {given}. Spell it as the simulator does, or let the "
                        "simulator give it."
                    )
                own = own.masked_fill(own == token(word), -1 - known.index(word))
            values[..., places] = own
        return values

    def check_coded(self, values: Tensor, names: tuple[str, ...] | None, what: str) -> None:
        """Raise if a column holds only numbers that are no codes, where simulations had words."""
        for name, places in _groups(names).items():
            own, known = values[..., places], self.words.get(name, ())
            own = own[own.isfinite()]
            whole = len(known) > 1 and own.numel() and torch.equal(own, own.round())
            if whole and (own >= 0).all():
                raise ValueError(
                    f"{_column(name)} of {what} holds numbers such as {own[0]:g}, but the "
                    f"simulations give the levels {list(known)}. Code both in the same way."
                )

    def labels(self, name: str) -> dict[float, str]:
        """A column's words by their codes."""
        return {-1.0 - code: word for code, word in enumerate(self.words.get(name, ()))}


def _column(name: str) -> str:
    return f"The column {name!r}" if name else "A column"
