"""The package's random numbers, from a stream that belongs to the calling thread.

The global generators belong to the whole process. Seeding and restoring one would rewind it under
every other thread, and those threads' draws would change ours.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

# None stands for torch's global generator, so that `torch.manual_seed` fixes unseeded work.
_STREAM: ContextVar[torch.Generator | None] = ContextVar("stream", default=None)


def generator() -> torch.Generator | None:
    """The current stream."""
    return _STREAM.get()


@contextmanager
def using(source: torch.Generator | None) -> Iterator[None]:
    """Draw from `source` inside the block."""
    token = _STREAM.set(source)
    try:
        yield
    finally:
        _STREAM.reset(token)


@contextmanager
def stream(seed: int | None) -> Iterator[None]:
    """Draw from a fresh stream inside the block. With `None`, the current one runs on."""
    with using(generator() if seed is None else torch.Generator().manual_seed(seed)):
        yield


def rand(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.rand(shape, dtype=dtype, generator=generator())


def randn(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.randn(shape, dtype=dtype, generator=generator())


def rand_like(like: Tensor) -> Tensor:
    return torch.empty_like(like, device="cpu").uniform_(generator=generator()).to(like.device)


def randn_like(like: Tensor) -> Tensor:
    return torch.empty_like(like, device="cpu").normal_(generator=generator()).to(like.device)


def randint(high: int, shape: Sequence[int], device: torch.device | str = "cpu") -> Tensor:
    return torch.randint(high, tuple(shape), generator=generator(), device="cpu").to(device)


def randperm(count: int, device: torch.device | str = "cpu") -> Tensor:
    return torch.randperm(count, generator=generator()).to(device)


def multinomial(weights: Tensor, count: int, replacement: bool = False) -> Tensor:
    drawn = torch.multinomial(weights.cpu(), count, replacement, generator=generator())
    return drawn.to(weights.device)


def leading_axes(matrix: Tensor, rank: int, passes: int) -> tuple[Tensor, Tensor]:
    """The largest singular values and their right vectors, by randomised subspace iteration."""
    basis = torch.linalg.qr(matrix @ randn(matrix.shape[1], rank, dtype=matrix.dtype).to(matrix)).Q
    for _ in range(passes):
        basis = torch.linalg.qr(matrix @ torch.linalg.qr(matrix.T @ basis).Q).Q
    _, values, vectors = torch.linalg.svd(basis.T @ matrix, full_matrices=False)
    return values, vectors.T
