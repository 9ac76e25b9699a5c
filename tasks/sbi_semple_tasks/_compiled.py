"""Running compiled per-row loops on all of torch's threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import torch
from torch import Tensor

compiled = numba.njit(nogil=True, cache=True, error_model="numpy")

# Small enough that a few slow rows do not leave a thread idle.
CHUNKS_PER_THREAD = 16
MIN_CHUNK_ROWS = 64


def map_rows(kernel: Callable[..., None], shape: tuple[int, ...], *inputs: Tensor) -> Tensor:
    """Call `kernel(*input_rows, output_rows)` on chunks of rows; each output row has `shape`."""
    output = torch.empty(len(inputs[0]), *shape, dtype=torch.float64)
    arrays = [tensor.contiguous().numpy() for tensor in (*inputs, output)]
    num_threads = torch.get_num_threads()
    step = max(MIN_CHUNK_ROWS, len(output) // (CHUNKS_PER_THREAD * num_threads))

    def run(start: int) -> None:
        kernel(*(array[start : start + step] for array in arrays))

    with ThreadPoolExecutor(num_threads) as pool:
        list(pool.map(run, range(0, len(output), step)))
    return output


def row_seeds(theta: Tensor) -> Tensor:
    """One seed a row from torch's stream, so that results do not depend on the threads."""
    return torch.randint(2**62, (len(theta),))
