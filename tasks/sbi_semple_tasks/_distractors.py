"""sbibm's SLCP with distractors, on torch releases that refuse its pickled noise model."""

import torch
from sbibm.tasks.simulator import Simulator
from sbibm.tasks.slcp.task import SLCP
from torch import Tensor


class SLCPDistractors(SLCP):
    """SLCP's eight values, shuffled among 92 that do not depend on the parameters."""

    def __init__(self) -> None:
        super().__init__(distractors=True)

    def get_simulator(self, max_calls: int | None = None) -> Simulator:
        informative = SLCP().get_simulator()
        # This file is part of the installed sbibm, and as trusted as its code.
        noise = torch.load(self.path / "files" / "gmm.torch", weights_only=False)
        order = torch.load(self.path / "files" / "permutation_idx.torch", weights_only=True)

        def simulator(parameters: Tensor) -> Tensor:
            x = informative(parameters)
            distractors = [noise.sample((len(block),)) for block in x.split(1_000)]
            return torch.cat([x, torch.cat(distractors).to(x.dtype)], 1)[:, order]

        return Simulator(task=self, simulator=simulator, max_calls=max_calls)
