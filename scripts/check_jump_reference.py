"""Whether an independent ABC run agrees with the jump process's stored, approximate reference."""

import argparse

import torch

from sbi_semple.benchmark._metrics import METRICS
from sbi_semple_tasks import get_task


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    task = get_task("lotka_volterra_mjp")
    torch.manual_seed(parser.parse_args().seed)
    fresh = task.sample_reference(task.get_observation(1).double().flatten(), 10_000).float()
    stored = task.get_reference_posterior_samples(1)
    for name, draws in {"stored": stored, "fresh": fresh}.items():
        print(
            f"{name}: means {draws.mean(0).numpy().round(3)}, SDs {draws.std(0).numpy().round(3)}"
        )
    print(f"C2ST {METRICS['c2st'](stored, fresh):.3f}")


if __name__ == "__main__":
    main()
