"""Numbers as people write them: with either decimal mark, grouped digits, or a minus elsewhere."""

import math
import re
import unicodedata


def plain(text: str) -> str:
    """Text without the differences that nobody sees, for reading it as a number or a name."""
    if text.isascii():
        return text.strip()
    text = unicodedata.normalize("NFC", text).replace("\N{MINUS SIGN}", "-")
    text = re.sub("[\u200b\u200e\u200f\ufeff]", "", text)
    # Only digits, signs and spaces are folded: a superscript must not turn into a digit.
    wide = "[\uff01-\uff5e\u3000\xa0\u2009\u202f]"
    return re.sub(wide, lambda match: unicodedata.normalize("NFKC", match[0]), text).strip()


def _pattern(mark: str) -> re.Pattern[str]:
    point, gap = re.escape(mark), "[, '’]" if mark == "." else "[. '’]"
    whole = rf"[1-9]\d{{0,2}}(?:{gap}\d{{2,3}})*{gap}\d{{3}}|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}
# Fortran writes D for a double's exponent, and no letter before one of three digits.
_FORTRAN = re.compile(r"\.(?:(\d*)[dD](?=[+-]?\d+$)|(\d{3,})(?=[+-]\d{3}$))")


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a finite number."""
    if _FORTRAN.search(cell := plain(cell)):
        cell = _FORTRAN.sub(r".\1\2e", cell)
    if found := re.fullmatch(r"\(([\d.,][^()]*)\)|([\d.,].*)-", cell):
        cell = f"-{found[1] or found[2]}"
    values = {
        mark: float(re.sub(rf"[^\deE+{mark}-]", "", cell).replace(mark, "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(cell)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def read_numbers(
    rows: list[tuple[int, list[str]]], path: object, usual: str | None
) -> list[list[float]]:
    """The values of numbered rows of cells, under the one decimal mark that fits them all.

    `usual` is the mark that the file's delimiter suggests, for a comma that could be either.
    """
    read = {cell: readings(cell) for _, cells in rows for cell in cells}
    for line, cells in rows:
        if bad := [cell for cell in cells if not read[cell]]:
            raise ValueError(
                f"{path}, line {line}: {bad[0]!r} is not a finite number. Give every cell a plain "
                "number, without units."
            )
    marks = [mark for mark in ".," if all(mark in values for values in read.values())]
    commas = [cell for cell in read if "," in cell]
    doubtful = commas and all(len(read[cell]) == 2 for cell in commas)
    if not marks or (doubtful and usual is not None and usual not in marks):
        raise ValueError(f"{path} mixes '.' and ',' in its numbers. Use one, as the decimal mark.")
    if doubtful and len(marks) == 2 and usual is None:
        raise ValueError(
            f"{path}: the comma in {commas[0]!r} could mark decimals or thousands. Write the "
            "numbers with a decimal point and without separators."
        )
    if usual == "," and len(marks) == 2 and not commas:
        for cell in (cell for cell in read if "." in cell):
            raise ValueError(
                f"{path}: between semicolons, the point in {cell!r} could mark decimals or "
                "thousands. Separate the values by commas, and write no thousands separators."
            )
    mark = usual if doubtful and usual is not None else marks[0]
    return [[read[cell][mark] for cell in cells] for _, cells in rows]
