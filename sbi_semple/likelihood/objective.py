"""The experts' log likelihood and its gradient, which is where a fit spends its time.

Each row is evaluated only under the few experts that matter to it. The gradient is derived by hand
and computed in NumPy, on the CPU: for these thin matrices, that is several times quicker than
autograd. The symbols are those of `model.py`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.likelihood.model import MAX_LOG_SCALE, Columns, Experts

Array = NDArray[np.float32]

# An expert this many nats behind a row's best one is left out for that row.
ACTIVE_MARGIN = 8.0
TILE = 128
BLOCK_FACTOR = 2
# The gates use all products of parameters. With more products than this, they are not kept.
MAX_KEPT_PRODUCTS = 150
# Smaller weights change no sum, and would lead to slow denormal numbers.
MIN_LOG_WEIGHT = -30.0


class _Terms(NamedTuple):
    """What the likelihood needs of each expert, or its gradient by the same quantities."""

    gates: Array  # The coefficients of the products `aᵢaⱼ`.
    maps: Array  # `A`, `S`, `V` and `C`, stacked.
    whitener: Array
    tails: Array
    constant: Array


@cache
def _blas() -> ThreadpoolController:
    """NumPy's threads gain nothing on these products, and would compete with torch's."""
    return ThreadpoolController().select(user_api="blas")


def _numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


def _transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


class _Noise:
    """The map `y ↦ z` on tiles `(T, d, TILE)`, and its derivative."""

    def __init__(self, experts: Experts) -> None:
        dim = start = experts.mean.shape[1]
        self.rows = {"mean": slice(dim)}
        for name in ("outer_scale", "inner_scale", "coupling"):
            if (part := getattr(experts, name)) is not None:
                self.rows[name] = slice(start, start := start + part.shape[1])
        if experts.pairs is not None:
            self._i, self._j = _numpy(experts.pairs)
            self._add_i, self._add_j = (
                np.eye(dim, dtype=np.float32)[:, index] for index in (self._i, self._j)
            )

    def forward(self, values: Array, whitener: Array, y: Array) -> tuple[Array, Array | float]:
        """`z` and the varying part of the log Jacobian, from the maps' `values`."""
        self._parts = {name: values[:, rows] for name, rows in self.rows.items()}
        self._whitener, self._log_jacobian = whitener, 0.0
        self._factors: dict[str, tuple[Array, NDArray[np.bool_] | None]] = {}
        self._residual = self._rescale(y - self._parts["mean"], "outer_scale")
        z = whitener @ self._residual
        if "coupling" in self.rows:
            self._sources = self._residual.take(self._j, 1)
            z += self._add_i @ (self._parts["coupling"] * self._sources)
        self._z = self._rescale(z, "inner_scale")
        return self._z, self._log_jacobian

    def _rescale(self, values: Array, name: str) -> Array:
        if name in self.rows:
            exponent, free = -self._parts[name], None
            if max(exponent.max(), -exponent.min()) > MAX_LOG_SCALE:
                free = abs(exponent) <= MAX_LOG_SCALE
                exponent.clip(-MAX_LOG_SCALE, MAX_LOG_SCALE, out=exponent)
            self._log_jacobian += exponent.sum(1)
            values *= np.exp(exponent, out=exponent)
            self._factors[name] = exponent, free
        return values

    def backward(self, precision: Array, weights: Array) -> Array:
        """Overwrite the maps' values with their gradient, and return that of the whitener.

        The gradient by `z` is `−precision · z`, and that by the log Jacobian is `weights`.
        """
        pull = self._unscale(precision * self._z, self._z, weights, "inner_scale")
        by_whitener = -(pull @ _transpose(self._residual))
        back = _transpose(self._whitener) @ pull
        if "coupling" in self.rows:
            targets = pull.take(self._i, 1)
            coupling = self._parts["coupling"]
            back += self._add_j @ np.multiply(coupling, targets, out=coupling)
            np.multiply(np.negative(targets, out=targets), self._sources, out=coupling)
        self._parts["mean"][:] = self._unscale(back, self._residual, weights, "outer_scale")
        return by_whitener

    def _unscale(self, pull: Array, scaled: Array, weights: Array, name: str) -> Array:
        if name in self.rows:
            factor, free = self._factors[name]
            by_scale = np.multiply(pull, scaled, out=self._parts[name])
            by_scale -= weights
            if free is not None:
                by_scale *= free
            pull *= factor
        return pull


class _Block:
    """Rows paired with their active experts, in tiles of `TILE` pairs that share an expert."""

    def __init__(self, experts: Experts, data: Columns) -> None:
        scores = _numpy(experts.scores(data.a, data.y))
        peak = scores.max(0)
        owner, row = np.divmod(np.flatnonzero(scores >= peak - ACTIVE_MARGIN), len(data))
        counts = np.bincount(owner, minlength=len(experts))
        num_tiles = -(-counts // TILE)
        self._owners = np.arange(len(experts)).repeat(num_tiles)
        self._by_owner = np.eye(len(experts), dtype=np.float32)[:, self._owners]
        # Unused slots point to an extra row of zeros, which gets no weight.
        padding = num_tiles * TILE - counts
        self._rows = np.full((len(self._owners), TILE), len(data))
        self._rows.flat[np.arange(len(row)) + (padding.cumsum() - padding)[owner]] = row
        self._pairs = self._owners[:, None] * (len(data) + 1) + self._rows
        self._all_a, all_y = (_numpy(pad(values, (0, 1))) for values in (data.a, data.y))
        self._a, self._y = (
            v.take(self._rows, 1).swapaxes(0, 1).copy() for v in (self._all_a, all_y)
        )
        self._peak = np.append(peak, np.float32(0))
        self._products: Array | None = None

    def _gate_products(self) -> Array:
        if (products := self._products) is None:
            i, j = np.triu_indices(len(self._all_a))
            products = self._all_a[i] * self._all_a[j]
            self._products = products if len(products) <= MAX_KEPT_PRODUCTS else None
        return products

    def _mix(self, scores: Array, gates: Array) -> tuple[float, Array, Array]:
        """The log likelihood, each pair's responsibility, and the gradient by `gates`."""
        if len(gates) == 1:
            weights = (self._rows < len(self._peak) - 1).astype(np.float32)
            return float((scores * weights).sum(dtype=float)), weights, np.zeros_like(gates)
        products = self._gate_products()
        shares = gates @ products
        shares -= shares.max(0)
        scores = scores + shares.take(self._pairs)
        normaliser = np.exp(shares.clip(MIN_LOG_WEIGHT, 0, out=shares), out=shares).sum(0)
        # Double precision has the range to do without each row's current maximum.
        scores -= (self._peak + np.log(normaliser)).take(self._rows)
        terms = np.exp(scores.clip(-600, 600), dtype=float)
        total = np.bincount(self._rows.ravel(), terms.ravel(), len(self._peak))
        value = float((np.log(total[:-1]) + self._peak[:-1]).sum())
        total[-1] = np.inf
        weights = (terms / total.take(self._rows) + np.exp(MIN_LOG_WEIGHT)).astype(np.float32)
        shares *= -1 / normaliser
        shares.reshape(-1)[self._pairs] += weights
        return value, weights, shares @ products.T

    def evaluate(self, terms: _Terms, noise: _Noise, heavy_tails: bool) -> tuple[float, _Terms]:
        """The log likelihood of these rows, and its gradient."""
        maps, whitener, tails, constant = (part[self._owners] for part in terms[1:])
        values = maps @ self._a
        z, log_jacobian = noise.forward(values, whitener, self._y)
        squares, dim = np.einsum("tdn,tdn->tn", z, z), z.shape[1]
        if heavy_tails:
            stretch = tails * squares
            decay, power = np.log1p(stretch), 0.5 / tails + dim / 2
            scores = constant - power * decay
        else:
            scores = constant - 0.5 * squares
        value, weights, by_gates = self._mix(scores + log_jacobian, terms.gates)
        precision, by_tails = weights, np.zeros_like(tails)
        if heavy_tails:
            precision = weights * (1 + dim * tails) / (1 + stretch)
            by_tails = (weights * decay - precision * stretch).sum(1, keepdims=True)
            by_tails *= 0.5 / tails**2
        by_whitener = noise.backward(precision[:, None], weights[:, None])
        by_tile = (values @ _transpose(self._a), by_whitener, by_tails, weights.sum(1))
        by_expert = (
            (self._by_owner @ part.reshape(len(part), -1)).reshape(like.shape)
            for part, like in zip(by_tile, terms[1:], strict=True)
        )
        return value, _Terms(by_gates, *by_expert)


class Objective:
    """`Σ log q(y | θ)` over `data`, for experts near `start` and of the same form.

    Gates stay normalised over all experts, so the result is a lower bound on the likelihood, and
    optimising it cannot exploit the pairs left out.
    """

    def __init__(self, start: Experts, data: Columns) -> None:
        self._noise = _Noise(start)
        blocks = data.blocks(BLOCK_FACTOR * start.block_columns)
        self._blocks = [_Block(start, block) for block in blocks]

    def __call__(self, experts: Experts, source: Tensor) -> tuple[float, Tensor]:
        """The value, and its gradient by the tensor `source` from which `experts` were computed."""
        constant = experts.log_constant()[:, None]
        tensors = (
            experts.gates.coefficients(),
            torch.cat([getattr(experts, name) for name in self._noise.rows], 1),
            experts.whitener,
            torch.zeros_like(constant) if experts.tails is None else experts.tails[:, None],
            constant,
        )
        terms = _Terms(*map(_numpy, tensors))
        value, gradients = 0.0, [np.zeros_like(term) for term in terms]
        # A step too far overflows, and the line search rejects it.
        with np.errstate(all="ignore"), _blas().limit(limits=1):
            for block in self._blocks:
                part, by_terms = block.evaluate(terms, self._noise, experts.tails is not None)
                value += part
                for gradient, by_term in zip(gradients, by_terms, strict=True):
                    gradient += by_term
        linearised = [
            (tensor * torch.from_numpy(gradient).to(source.device)).sum()
            for tensor, gradient in zip(tensors, gradients, strict=True)
        ]
        return value, torch.autograd.grad(torch.stack(linearised).sum(), source)[0]
