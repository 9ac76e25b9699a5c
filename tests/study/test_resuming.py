"""No single wrong call spoils a checkpoint, and a resumed study is guarded like a new one."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from problems import PRIOR, X_O, assert_posterior, exact_posterior, simulate
from sbi_semple import SeMPLEWarning, compare, infer
from seeds import SEED

pytestmark = pytest.mark.filterwarnings("ignore::sbi_semple.SeMPLEWarning")
HASTY = {"effort": "quick", "check": False, "show_progress_bars": False}
run = partial(infer, prior=PRIOR, x_o=X_O, seed=SEED, checkpoint="run", **HASTY)


def named(theta, names="abc"):
    return dict(zip(names, simulate(theta).T, strict=True))


def seeding_itself(theta):
    torch.manual_seed(SEED)
    return named(theta)


class Stopping:
    def __init__(self, limit):
        self.limit, self.count = limit, 0

    def __call__(self, theta):
        if self.count >= self.limit:
            raise KeyboardInterrupt
        self.count += len(theta)
        return simulate(theta)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (partial(named, names="abd"), "unknown labels"),
        (lambda theta: None, "simulations failed"),
        (seeding_itself, "repeat each other's noise"),
    ],
)
def test_a_wrong_simulator_leaves_no_trace(wrong, cause):
    run(named, num_simulations=500, num_rounds=1)
    with pytest.raises(ValueError, match=cause):
        run(wrong, num_simulations=1000)
    run(named, num_simulations=500, num_rounds=1, checkpoint="clean")
    mended, clean = (run(named, num_simulations=1000, checkpoint=p) for p in ("run", "clean"))
    assert torch.equal(mended.sample((5,)), clean.sample((5,)))


@pytest.mark.parametrize("slip", [{"x_o": X_O[:2]}, {"simulator": lambda theta: None}])
def test_a_first_call_that_fails_does_not_claim_the_folder(slip):
    with pytest.raises(ValueError, match="shape|failed"):
        run(**{"simulator": simulate, "num_simulations": 300} | slip)
    assert_posterior(run(simulate, num_simulations=500).sample((2000,)), exact_posterior(), 500)


@pytest.mark.parametrize("earlier", [0, 300])
def test_a_budget_can_be_taken_back_without_losing_its_simulations(earlier):
    study = partial(run, simulation_batch_size=50)
    if earlier:
        study(simulate, num_simulations=earlier)
    slip, rest = Stopping(100), Stopping(np.inf)
    with pytest.raises(KeyboardInterrupt):
        study(slip, num_simulations=20_000)
    assert_posterior(study(rest, num_simulations=900).sample((2000,)), exact_posterior(), 900)
    assert earlier + slip.count + rest.count == 900


def test_workers_that_are_added_later_get_the_test_for_repeated_noise():
    noise = iter(np.random.randn(1000, 3).tolist())

    def simulator(theta):
        return theta.sum() + torch.tensor(next(noise))

    run(simulator, num_simulations=100, batched=False)
    with pytest.raises(ValueError, match="repeat each other's noise"):
        run(simulator, num_simulations=200, batched=False, num_workers=2)


def test_a_stopped_round_goes_on_in_other_batches_and_repeats_no_simulation():
    first, rest = Stopping(330), Stopping(np.inf)
    with pytest.raises(KeyboardInterrupt):
        run(first, num_simulations=1000, num_rounds=4, simulation_batch_size=40)
    posterior = run(rest, num_simulations=1000, num_rounds=3, simulation_batch_size=75)
    assert first.count + rest.count == 1000
    assert len(posterior.engine.state.history) == 3
    assert_posterior(posterior.sample((2000,)), exact_posterior(), 1000)


def test_a_damaged_batch_is_run_again_to_the_same_draws():
    study, again = partial(run, num_simulations=400, simulation_batch_size=50), Stopping(np.inf)
    draws = study(Stopping(np.inf)).sample((5,))
    Path("run/round-0-batch-0.semple").write_bytes(b"PK")
    with pytest.warns(SeMPLEWarning, match="damaged"):
        assert torch.equal(study(again).sample((5,)), draws)
    assert again.count == 50


def test_damaged_parameters_name_their_remedy_and_it_works():
    draws = run(simulate, num_simulations=600).sample((5,))
    (file := Path("run/round-1-theta.semple")).write_bytes(b"")
    with pytest.raises(ValueError, match="round-1-theta.*delete it"):
        run(simulate, num_simulations=600)
    file.unlink()
    assert torch.equal(run(simulate, num_simulations=600).sample((5,)), draws)


def test_a_checkpoint_in_use_is_refused():
    def reentering(theta):
        with pytest.raises(ValueError, match="in use"):
            run(simulate, num_simulations=100)
        return simulate(theta)

    assert run(reentering, num_simulations=100, batched=True).sample((1,)).isfinite().all()


def test_an_edit_to_a_python_simulator_is_noticed(recwarn):
    def scaled(factor):
        return lambda theta: factor * simulate(theta)

    for factor, told in ((1.0, False), (1.0, False), (2.0, True)):
        run(scaled(factor), num_simulations=100, num_rounds=1)
        assert any("code has changed" in str(each.message) for each in recwarn) == told


def test_an_edit_to_a_model_without_parameters_is_noticed(recwarn):
    def models(sd):
        return {"none": (lambda theta: sd * torch.randn(len(theta), 3), {}), "a": (simulate, PRIOR)}

    for sd, told in ((1.0, False), (1.0, False), (2.0, True)):
        compare(
            models(sd),
            X_O,
            400,
            num_rounds=1,
            seed=SEED,
            batched=True,
            checkpoint="run",
            check=False,
        )
        assert any("code has changed" in str(each.message) for each in recwarn) == told
