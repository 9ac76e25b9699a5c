import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch

from sbi_semple import infer
from sbi_semple.kernels import in_threads, own_settings
from seeds import SEED


@contextmanager
def user_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
        assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(before)


def test_tasks_overlap_on_torchs_threads_and_return_in_order():
    meeting = threading.Barrier(3, timeout=60)

    def task(index, _lane):
        meeting.wait()
        return index, in_threads(lambda _, lane: lane, 4), torch.is_grad_enabled()

    with user_threads(3), own_settings(), torch.no_grad():
        assert in_threads(task, 3) == [(index, [0] * 4, False) for index in range(3)]


def test_an_error_in_any_task_is_raised_and_torchs_threads_come_back():
    with user_threads(2), pytest.raises(ZeroDivisionError):
        in_threads(lambda index, _: 1 / (index - 5), 8)


def test_a_seed_gives_the_same_draws_on_any_number_of_threads():
    def simulator(theta):
        return theta.repeat(1, 3).sin() + 0.3 * torch.randn(len(theta), 6)

    prior, draws = torch.distributions.Normal(torch.zeros(2), 1.0), []
    options = {"num_rounds": 2, "seed": SEED, "batched": True, "show_progress_bars": False}
    for count in (1, 3):
        with user_threads(count):
            draws.append(infer(simulator, prior, [0.3] * 6, 6000, **options).sample((500,)))
    assert torch.equal(*draws)


@pytest.mark.parametrize("hidden", [False, True], ids=["own functions", "torch's"])
def test_a_thread_that_starts_during_a_call_gets_the_usual_number(hidden, monkeypatch):
    if hidden:
        monkeypatch.setattr("sbi_semple.kernels.settings._local_setters", tuple)
    with user_threads(2):
        with own_settings(), ThreadPoolExecutor(1) as pool:
            assert torch.get_num_threads() == 1
            assert pool.submit(torch.get_num_threads).result() == 2
        assert torch.get_num_threads() == 2
