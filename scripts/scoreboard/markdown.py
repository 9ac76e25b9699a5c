"""Markdown tables."""

from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[str]], aligned: bool = False) -> str:
    """If `aligned`, the columns are padded, for reading in a terminal."""
    lines = [header, ["---"] * len(header), *rows]
    widths = [max(map(len, column)) * aligned for column in zip(*lines, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
