"""What the trainer and the posterior need from a fitted model, whichever method made it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from sbi_semple.gllim import Mixture
from sbi_semple.inputs import Prior, printable
from sbi_semple.sampling import LogDensity, Proposal

START_TRIALS = 3


@dataclass(frozen=True)
class ChainPlan:
    """A fixed way to sample. Without a `start`, draws come straight from the proposal."""

    proposal: Mixture
    start: Tensor | None = None
    burn_in: int = 0


@dataclass(frozen=True)
class Selection:
    """What a fit chose: a description, its held-out score, and the score of each size tried.

    Attributes:
        missed: The nats that the runners-up find in `x` beyond it.
        winners: The names of the candidates that it consists of, which defend their places.
    """

    description: str
    num_simulations: int
    score: float | None = None
    curve: list[list[float]] = field(default_factory=list)
    missed: float = 0.0
    winners: tuple[str, ...] = ()


@dataclass(frozen=True)
class Occasion:
    """What a fit is for: how many trials, as far as is known, and whether only for a proposal.

    Attributes:
        moved: Whether the latest simulations are far from those on which the last fit was chosen.
        harder: Whether a check has faulted the last fit, so that this one gets more work.
    """

    num_trials: int = 1
    interim: bool = False
    show_progress: bool = False
    moved: bool = False
    harder: bool = False


class Surrogate(ABC):
    """A fitted stand-in for the simulator. In every method, `x` holds one row per trial."""

    selection: Selection

    def __repr__(self) -> str:
        return printable(f"<SeMPLE surrogate: {self.selection.description}>")

    @property
    @abstractmethod
    def num_parameters(self) -> int:
        """The number of fitted values."""

    @property
    def discards_data(self) -> bool:
        """Whether the likelihood is that of a reduction of `x`."""
        return False

    @property
    def assumes_prior_draws(self) -> bool:
        """Whether the target is a posterior only if the parameters were drawn from the prior."""
        return False

    @property
    def has_closed_form(self) -> bool:
        """Whether `posterior_at` is a posterior, and not just a place to start."""
        return True

    def num_modelled(self, x: Tensor) -> int:
        """How many values of a row the fit has to tell apart."""
        return x.shape[1]

    def cost(self, x: Tensor) -> int:
        """How many rows one evaluation of these trials takes."""
        return len(x)

    def num_trials(self, x: Tensor) -> float:
        """How many trials these rows count as, when a proposal is widened to show their slope."""
        return len(x)

    def accept(self, x: Tensor) -> None:  # noqa: B027
        """Raise if the fit can say nothing about these trials."""

    def guesses(self, x: Tensor) -> list[Mixture]:
        """Rough posteriors from which a sampler can start."""
        return [self.posterior_at(trial) for trial in x[:START_TRIALS]]

    def over_theta(self, mixture: Mixture) -> Proposal:
        """A result of `posterior_at` as a distribution over `θ`."""
        return mixture

    def guard(self, theta: Tensor) -> Tensor | float:
        """A log factor for each trial that keeps a sampler where there are simulations."""
        return 0.0

    @abstractmethod
    def likelihood_at(self, x: Tensor) -> LogDensity:
        """`θ ↦ Σₜ log q(xₜ | θ)`, including the chance that a simulation succeeds."""

    def joint_at(self, x: Tensor, prior: Prior, power: float = 1.0) -> LogDensity:
        """The log of prior times likelihood to a `power`; at 1, its integral is the evidence."""
        log_likelihood = self.likelihood_at(x)
        # Extrapolation errors add up over trials, and so does the guard against them.
        return lambda theta: (
            prior.log_prob(theta) + power * (log_likelihood(theta) + len(x) * self.guard(theta))
        )

    def target_at(self, x: Tensor, prior: Prior, power: float = 1.0) -> LogDensity:
        """The log posterior density up to a constant."""
        return self.joint_at(x, prior, power)

    def loosened(self, draw: Callable[[], Tensor]) -> "Surrogate":
        """This surrogate, or a freer one if a guard holds back the posterior behind `draw`."""
        return self

    @abstractmethod
    def posterior_at(self, x: Tensor) -> Mixture:
        """The closed-form GLLiM posterior of a single trial `(d,)`, in the fit's coordinates."""

    @abstractmethod
    def concerns(self, x: Tensor, draws: Tensor) -> list[str]:
        """Reasons not to trust the posterior that gave `draws`."""

    def chain_plan(self, x: Tensor) -> ChainPlan | None:
        """The sampler that the method prescribes, or None to adapt one to the target."""
        return None
