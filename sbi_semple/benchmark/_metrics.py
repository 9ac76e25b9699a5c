"""Distances between two sets of draws. Each takes the reference first, and equal sizes."""

import warnings

import torch
from torch import Tensor

from sbi_semple.benchmark._transport import w2

MMD_MAX_DRAWS = 5_000


def c2st(reference: Tensor, samples: Tensor) -> float:
    """sbibm's classifier two-sample test: an MLP's accuracy over five folds."""
    from sbibm.metrics import c2st

    return float(c2st(reference, samples))


def quick_c2st(reference: Tensor, samples: Tensor) -> float:
    """A smaller MLP, trained for 40 epochs on one 70/30 split. Not comparable with `c2st`."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.model_selection import train_test_split
    from sklearn.neural_network import MLPClassifier

    data = ((torch.cat([reference, samples]) - reference.mean(0)) / reference.std(0)).numpy()
    labels = [0] * len(reference) + [1] * len(samples)
    train, test, train_labels, test_labels = train_test_split(
        data, labels, test_size=0.3, random_state=1, stratify=labels
    )
    classifier = MLPClassifier(
        (64, 64),
        max_iter=40,
        batch_size=min(400, len(train)),
        learning_rate_init=3e-3,
        random_state=1,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return float(classifier.fit(train, train_labels).score(test, test_labels))


def mmd(reference: Tensor, samples: Tensor) -> float:
    """sbibm's unbiased squared maximum mean discrepancy, on standardised draws."""
    from sbibm.metrics import mmd

    return float(mmd(reference[:MMD_MAX_DRAWS], samples[:MMD_MAX_DRAWS], z_score=True))


METRICS = {"c2st": c2st, "quick_c2st": quick_c2st, "w2": w2, "mmd": mmd}
LABELS = {
    "c2st": "C2ST",
    "quick_c2st": "quick C2ST",
    "w2": "W₂",
    "w2_floor": "W₂ floor",
    "mmd": "MMD²",
}
