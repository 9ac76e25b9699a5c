"""Where to run the simulator next: where a run would teach most about the posterior."""

import torch
from torch import Tensor

from sbi_semple.emulation.likelihood import Emulated
from sbi_semple.emulation.modes import NUM_STARTS, Modes
from sbi_semple.inputs import Prior
from sbi_semple.kernels import chance
from sbi_semple.sampling import effective_size

# The population only offers candidates, so it is small and moves little. Each rise of the power
# leaves this share of it effective.
NUM_PARTICLES, NUM_MOVES, KEPT_SHARE, MAX_STAGES = 400, 3, 0.3, 40
# Powers of the likelihood, each with the weight of its particles. The posterior comes first, and
# once the emulator is exact there, the runs go to its flanks and to the search for other modes.
LADDER = ((0.0, 0.02), (0.01, 0.05), (0.1, 0.15), (0.35, 0.5), (1.0, 1.0))
# Likewise for the mode nearest to the best run. While little is known, places without a run have
# most of the posterior, and the best one would never be refined.
LOCAL = (0.5, 3.0)
# A study that is stuck leaves this share of a round where it is. The rest goes to the rungs up to
# this power, at which a bump in the noise no longer attracts.
STAYING_SHARE, SEARCHING_POWER = 0.25, 0.1
# An emulator's variance, in that of the noise, below which little is gained: it is worth 0.1 nats.
ENOUGH_VARIANCE = 0.01
# The candidates of each rung, and the most that are picked one by one. The cost is their product.
PER_RUNG, MAX_CHOSEN = 120, 64


class Climb:
    """Sequential Monte Carlo up the ladder, in free coordinates and with the reference's noise.

    Attributes:
        modes: Those of the emulator, between which particles can jump.
        rungs: For each power of the likelihood, particles from the prior times that.
    """

    def __init__(self, fit: Emulated, prior: Prior) -> None:
        self._fit, self._prior, dim = fit, prior, len(fit.scaling.centre)
        self._held = prior.space(fit.reference)[:, dim:]
        state, power = self._at(prior.space(prior.sample(4 * NUM_PARTICLES))[:, :dim]), 0.0
        promising = state[state[:, -1].topk(NUM_STARTS).indices, :dim]
        self.modes = Modes.of(fit, prior, torch.cat([prior.space(fit.leaders)[:, :dim], promising]))
        self.rungs = list[Tensor]()
        for rung, _ in LADDER:
            for left in reversed(range(MAX_STAGES)):
                if power >= rung:
                    break
                rises = (rung - power) * torch.logspace(0, -12, 100).to(state)
                enough = effective_size(rises[:, None] * state[:, -1]) >= KEPT_SHARE * NUM_PARTICLES
                choice = int((~enough[:-1]).sum()) if left else 0
                power = power + float(rises[choice]) if choice else rung
                weights = (rises[choice] * state[:, -1]).softmax(0)
                state = self._moved(state[chance.multinomial(weights, NUM_PARTICLES, True)], power)
            self.rungs.append(self.completed(state[:NUM_PARTICLES, :dim]))

    def completed(self, u: Tensor) -> Tensor:
        """With the noise's coordinates."""
        return torch.cat([u, self._held.expand(len(u), -1)], 1)

    def _at(self, u: Tensor) -> Tensor:
        """Rows of these coordinates, their log prior and their log likelihood."""
        space = self._prior.space
        theta = space.inv(full := self.completed(u))
        before = self._prior.log_prob(theta) - space.log_abs_det_jacobian(theta, full)
        heights = torch.stack([before, self._fit.promise(theta)], 1)
        return torch.cat([u, heights.nan_to_num(-1e100, -1e100, -1e100)], 1)

    def _moved(self, state: Tensor, power: float) -> Tensor:
        """After a jump to any mode, and then steps by differences of the particles."""
        jumps, powers = self.modes.mixture(power), state.new_tensor([1.0, power])
        for move in range(NUM_MOVES):
            u, ratios = state[:, :-2], state.new_zeros(())
            if move:
                steps = u[chance.randperm(len(u))] - u[chance.randperm(len(u))]
                steps += 0.05 * u.std(0) * chance.randn_like(u)
                # Sizes down to a hundredth suit both a wide cloud and each narrow mode in it.
                sizes = (-5 * chance.rand_like(u[:, :1]) ** 2).exp()
                new = u + sizes * steps * min(1, 1.7 / u.shape[1] ** 0.5)
            else:
                ratios = jumps.log_prob(u) - jumps.log_prob(new := jumps.sample(len(u)))
            ratios = ratios + ((moved := self._at(new)) - state)[:, -2:] @ powers
            state = moved.where((chance.rand_like(ratios).log() < ratios)[:, None], state)
        return state


def next_runs(fit: Emulated, prior: Prior, count: int, stuck: bool) -> Tensor:
    """Parameters for a round. Beyond the most telling ones, they are spread over all rungs.

    If the study is `stuck` at a place that does not explain the data, most of them look elsewhere.
    """
    climb = Climb(fit, prior)
    nearest = climb.modes.mixture(LOCAL[0]).select(torch.tensor([0])).sample(NUM_PARTICLES)
    rungs = [*climb.rungs, climb.completed(nearest)]
    candidates = prior.space.inv(torch.cat([rung[:PER_RUNG] for rung in rungs]))
    parts = [_most_telling(fit, candidates, min(count, MAX_CHOSEN), stuck)]
    if lacking := count - len(parts[0]):
        num_low = sum(power <= SEARCHING_POWER for power, _ in LADDER)
        rest = torch.cat([rung[PER_RUNG:] for rung in rungs[: num_low if stuck else None]])
        rows = chance.randint(len(rest), (lacking,))
        # Particles repeat, so each moves a little along the line to its neighbour in the rung.
        steps = (rest[rows ^ 1] - rest[rows]) * chance.randn_like(rest[rows, :1]) / 10
        parts.append(prior.space.inv(rest[rows] + steps))
    return torch.cat(parts)


def _most_telling(fit: Emulated, theta: Tensor, count: int, stuck: bool) -> Tensor:
    """Candidates, each of which most reduces `Σ weight · log(enough + variance)` over them all."""
    powers, weights = theta.new_tensor([*LADDER, LOCAL]).repeat_interleave(PER_RUNG, 0).T
    process, total = fit.emulator.process, float(fit.emulator.shares.sum()) or 1.0
    z, nugget = fit.scaling(theta), process.kernel.nugget
    covariance, chosen = process.covariance(z), []
    enough = ENOUGH_VARIANCE / (total * fit.power * powers.clamp_min(1e-3)) + nugget
    success = fit.validity.log_prob(z).exp().clamp_min(1e-6)
    for index in range(count):
        if stuck and index == int(STAYING_SHARE * count):
            weights = weights * (powers <= SEARCHING_POWER)
            success = success * (powers <= SEARCHING_POWER)
        variances = covariance.diagonal().clamp_min(0)
        gains = covariance.square() @ (weights / (enough + variances)) / (variances + nugget)
        chosen.append(row := int((success * gains).argmax()))
        column = covariance[row] / (variances[row] + nugget).sqrt()
        covariance.addr_(column, column, alpha=-1)
        success[(z == z[row]).all(1)] = 0
    return theta[chosen]
