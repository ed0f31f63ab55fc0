"""NumPy as quants write it. `p` has five dates, and `x` is an SDE's state at time `t`."""

import copy
import math
from bisect import bisect_right
from functools import partial

import numpy as np
from scipy.special import ndtr

NAMES = {
    "np": np,
    "math": math,
    "copy": copy,
    "ndtr": ndtr,
    "partial": partial,
    "bisect_right": bisect_right,
    "W": np.array([0.1, 0.3, 0.2, 0.15, 0.25]),
    "KNOTS": np.array([0.2, 0.5, 0.7, 0.9]),
}
HELPERS = """
from math import exp
from numpy import zeros

def count(flags):
    flags = np.asarray(flags)
    return flags[:, 0] + flags[:, 1]

class Note:
    def __call__(self, p):
        total = np.zeros(len(p))
        total += self.coupon(p)
        return total

    def coupon(self, p):
        return np.where(p[:, 0] > 100, 1, 0)
"""


def written(idiom, parameters):
    """The function. `;` ends a line, `|>` indents one, and the last line is the result."""
    *body, result = (line.strip().replace("|>", "    ") for line in idiom.split(";"))
    lines = "".join(f"    {line}\n" for line in [*body, f"return {result}"])
    names = dict(NAMES)
    exec(f"{HELPERS}\ndef function({parameters}):\n{lines}", names)
    return names["function"]


def _listed(text):
    return text.strip().replace(";\n", ";").splitlines()


PAYOFFS = _listed("""
hit = np.zeros(p.shape); for k in range(3): hit[:, k] = p[:, k] < 55;
    hit[:, 0] + hit[:, 1] + hit[:, 2]
hit = np.zeros_like(p[:, 0] < 40); for k in range(3): hit += p[:, k] < 40; hit
hit = np.zeros(len(p), int); for k in range(3): hit += p[:, k] < 90; hit
hit = np.zeros(len(p), np.int8); for k in range(5): hit += np.int8(100) * (p[:, k] < 90); hit
hit = np.zeros(len(p), np.uint8); hit -= p[:, 0] < 90; hit
alive = np.ones(len(p), int); alive &= p[:, 0] < 110; alive * p[:, 1]
paid = np.full(len(p), 1); paid[p[:, 0] < 60] = 0.4; paid
paid = np.full(len(p), 1); paid[:] = p[:, 0] / 30; paid
paid = np.full(len(p), 1.0); paid[p[:, 0] < 60] = 0.4; paid
paid = np.full_like(p[:, 0] > 0, 0.5); paid * p[:, 1]
paid = np.zeros_like(p, dtype=int); paid[:] = p / 7; paid
paid = np.empty(len(p), bool); paid[:] = np.maximum(p[:, 0] - 100, 0); paid + paid
paid = np.where(p[:, 0] > 100, 1, 0); paid[p[:, 1] > 100] = 2.5; paid
np.diff(p > 100, axis=1).sum(axis=1)
np.diff((p > 100).astype(int), axis=1).sum(axis=1)
np.diff(p, axis=1, prepend=100)
np.diff(p, 2, axis=1).max(axis=1)
(p > 100) @ np.ones(5, bool)
(p > 100) @ np.ones(5, int)
np.dot(p > 100, W) + p @ W + np.inner(p, W)
np.einsum("ij,j->i", p, W) + np.einsum("ij,ij->i", p > 90, p < 110)
(p[:, 0] > 100) + (p[:, 1] > 100)
(p[:, 0] > 100) * 1 + (p[:, 1] > 100)
(p[:, 0] > 100) * 1.0 + (p[:, 1] > 100) * 1.0
(p[:, 0] > 100) + 0 + (p[:, 1] > 100)
(p[:, 0] > 100) ** 1 + (p[:, 1] > 100)
sum(p[:, k] > 100 for k in range(5))
abs(p[:, 0] > 100) + (p[:, 1] > 100)
np.where(p[:, 0] > 100, True, 0) + (p[:, 1] > 100)
np.where(p[:, 0] > 100, True, p[:, 2] > 90) + (p[:, 1] > 100)
np.maximum(p[:, 0] > 100, 0) + (p[:, 1] > 100)
(p > 100).max(axis=1) + (p > 90).min(axis=1)
(p > 100).prod(axis=1) + (p[:, 0] > 90)
(p > 100).sum(axis=1, dtype=bool)
(p > 100).mean(axis=1) + (p > 100).std(axis=1)
(p > 100).cumsum(axis=1) + np.cumprod(p < 120, axis=1)
np.logical_or.accumulate(p > 110, axis=1) + np.logical_and.accumulate(p > 90, axis=1)
np.logical_xor.reduce(p > 100, axis=1)
np.count_nonzero(p > 100, axis=1) / 5
np.add(p[:, 0] > 100, p[:, 1] > 100, dtype=float)
both = np.column_stack([p[:, 0] > 100, p[:, 1]]); both[:, 0] + both[:, 0]
both = np.stack([p[:, 0] > 100, p[:, 1] > 100]); both[0] + both[1]
both = np.array([p[:, 0] > 100, p[:, 1] > 100], dtype=float); both[0] + both[1]
np.concatenate([np.full((len(p), 1), 100), p], axis=1)[:, :-1] / p
np.hstack([np.ones((len(p), 1), bool), p[:, :-1] < 105]).cumprod(axis=1) * (p >= 105)
np.any([p[:, 0] > 100, p[:, 1] > 100], axis=0)
count(p > 100)
Note().coupon(p)
total = zeros(len(p)); total += p[:, 0]; total
first = p[:, 0]; first *= 2; p.sum(axis=1)
first = p[:, 0].copy(); first *= 2; p.sum(axis=1)
first = p[:, [0]]; first *= 2; p.sum(axis=1)
q = np.asarray(p); q -= 100; p.sum(axis=1)
q = np.asarray(p, dtype=float); q -= 100; p.sum(axis=1)
q = np.array(p); q -= 100; p.sum(axis=1)
q = p.astype(float); q -= 100; p.sum(axis=1)
q = p.astype(float, copy=False); q -= 100; p.sum(axis=1)
q = copy.copy(p); q -= 100; p.sum(axis=1)
q = +p; q -= 100; p.sum(axis=1)
q = p * 1; q -= 100; p.sum(axis=1)
q = p.T; q[0] = 0; p.sum(axis=1)
p[:, 1:] -= p[:, :-1]; p
p /= p[:, :1]; p
p[:, ::-1] = p; p
np.maximum(p, 100, out=p); p
np.cumsum(p, axis=1, out=p); p
p.sort(axis=1); p
out = np.zeros(len(p)); for i in range(len(p)):; |>s = p[i, 0]; |>paid = s; |>paid *= 0.4;
    |>out[i] = paid + s; out
out = np.zeros(len(p)); for i, row in enumerate(p): out[i] = max(row.mean() - row[0], 0); out
np.array([(row[0] > 100) + (row[1] > 100) for row in p])
np.array([(row[0].item() > 100) + (row[1].item() > 100) for row in p])
np.array([float(row[0] > 100) + int(row[1] > 100) for row in p])
np.array([math.log(abs(row[0])) if row[1] > 100 else exp(row[2] / 1e3) for row in p])
np.array([min(row.tolist()) for row in p])
p[p < 90] = 0; p
p[p < 90] *= 2; p
p[p < 90] = -p[p < 90]; p
m = p[:, 0] > 100; out = np.zeros(len(p)); out[m] = p[m].mean(axis=1) + p[m, 1] + p[m] @ W; out
m = p[:, 0] > 100; out = np.zeros(p.shape); out[m, 2] = p[m][:, -1]; out[~m] = W; out
m = p[:, 0] > 100; out = np.zeros(p.shape); out[:, 1][m] = np.maximum(p[m, 1] - 100, 0); out
m = p[:, 0] > 100; q = p[m]; q *= 2; p
m = p[:, 0] > 100; p[m][:, 0] = 0; p
m = p[:, 0] > 100; p[m] = np.clip(p[m], 90, 110) + np.zeros_like(p[m]); p
m = p[:, 0] > 100; m[m] = p[m, 1] > 100; m
np.divide(p, p - 100, out=np.zeros_like(p), where=p > 101)
out = np.zeros_like(p); np.copyto(out, p, where=p > 100); out
np.nan_to_num(np.sqrt(p - 100))
np.nan_to_num(np.log(np.maximum(p - 100, 0)), neginf=-5)
np.nan_to_num(1 / np.maximum(p - 100, 0), posinf=7)
q = np.sqrt(p - 100); np.nan_to_num(q, copy=False, nan=2); q
np.fmax(np.sqrt(p - 100), 1) + np.fmin(3, np.sqrt(p - 90))
np.isnan(np.maximum(np.sqrt(p - 100), 1)) + 2 * np.isnan(np.sqrt(p - 100).min(axis=1))[:, None]
np.isinf(1 / np.maximum(p - 100, 0)) * 1.0
np.nansum(np.sqrt(p - 100), axis=1)
np.where(np.sqrt(p - 100), 1, 2) + np.sqrt(p - 100).astype(bool)
np.where(np.sqrt(p - 100) > 2, 1, 2) + (~(np.sqrt(p - 100) <= 2))
np.sqrt(p - 100).argmax(axis=1) + np.sqrt(p - 90).argmin(axis=1)
np.nan_to_num(np.sort(np.sqrt(p - 100), axis=1), nan=-1)
np.nan_to_num(np.median(np.sqrt(p - 80), axis=1), nan=-1)
np.median(p[:, :4], axis=1) + np.ptp(p, axis=1)
np.partition(p, 1, axis=1)[:, 1]
np.argsort(p[:, :3], axis=1)[:, 0]
hit = p > 105; np.where(hit.any(axis=1), W[hit.argmax(axis=1)], 0)
hit = p > 105; p[np.arange(len(p)), np.argmax(hit, axis=1)]
np.take_along_axis(p, p.argmin(axis=1)[:, None], axis=1)[:, 0]
np.arange(6.0)[(p > 100).sum(axis=1)] ** 2
np.select([p[:, 0] > 110, p[:, 0] > 100], [2, p[:, 1]], default=0.5)
np.clip(p, 90, 110) + p.clip(min=95) + np.clip(p > 100, 0, 0.5) + np.clip(p, 110, 90)
np.average(p, axis=1, weights=W)
np.linalg.norm(p - 100, axis=1)
np.polyval([1e-3, 2, 3], p)
np.interp(p, [80, 100, 120], [0, 1, 0.5], left=-1, right=3)
np.interp(p, [80, 100, 120], [0, 1, 5])
np.searchsorted([90, 100, 110], p[:, 0]) + np.digitize(p[:, 1], [90, 100, 110])
np.roll(p, 1, axis=1) - np.flip(p, axis=1)
np.tile(p[:, :1], (1, 5)) + np.repeat(p[:, 1:2], 5, axis=1)
np.append(p, p[:, :1], axis=1)[:, 1:] + np.take(p, [0, 0, 1, 1, 2], axis=1)
np.delete(p, 0, axis=1).sum(axis=1)
np.insert(p, 0, 100, axis=1)[:, :-1]
np.pad(p, ((0, 0), (1, 0)), constant_values=100)[:, :-1]
np.squeeze(np.expand_dims(p, 2), 2) + np.moveaxis(p[None], 0, 2)[..., 0]
p[:, :4].reshape(-1, 2, 2).mean(axis=2).max(axis=1)
np.lib.stride_tricks.sliding_window_view(p > 100, 2, axis=1).all(axis=2).any(axis=1)
np.broadcast_to(p[:, :1], p.shape) + np.outer(p[:, 0], W) + np.multiply.outer(p[:, 1], W)
np.max(p, axis=1, initial=100) + p.min(1, keepdims=True)[:, 0]
np.round(p / 10) + (p / 7).round(1) + np.floor(p) + np.ceil(p / 3)
(p / 7).astype(int) / 2 + (p / 7).astype(np.int32)
np.sign(p - 100) * np.heaviside(p - 90, 0.5) + ndtr(p / 100 - 1)
2 ** (p > 100).sum(axis=1) + 0.5 ** (p > 100).sum(axis=1)
np.piecewise(p, [p < 100], [0, lambda s: s - 100])
np.interp(p, [80, 100, 100, 120], [0, 1, 2, 5])
np.apply_along_axis(np.max, 1, p)
np.max([p[:, 0], p[:, 1]], axis=0) + np.sum([p[:, 0] > 100, p[:, 1] > 100], axis=0)
np.maximum.reduce([p[:, 0], p[:, 1]])
np.c_[p[:, :2], p[:, 2:]]
np.mean([p[:, 0], p[:, 1]], axis=0) + W.dot(p.T) + np.array([1, 2]).dot(p.T[:2])
corr = np.full((5, 5), 0.5); np.fill_diagonal(corr, 1); p @ np.linalg.cholesky(corr)
p @ np.diag(np.ones(5))
np.isclose(p, 100, atol=5) * 1.0
p.sum(axis=1) if isinstance(p, np.ndarray) and p.dtype == float else p[:, 0]
""")
"""Each must be traced."""

OTHER_PAYOFFS = _listed("""
paid = np.zeros(len(p), np.float32); paid += p[:, 0]; paid
p.astype(np.float32)
np.exp(p > 100)
~(p > 100).astype(int)
(p > 100).sum(axis=1) // 2 + (p > 100).sum(axis=1) % 2
np.reciprocal((p > 100).sum(axis=1) + 1)
(p > 100).sum(axis=1) & 2
(p > 100).mean(axis=1, dtype=int)
np.array([row[row > 100].sum() for row in p])
np.array([len(row[row > 60]) for row in p])
np.array([row[row > 60][0] if (row > 60).any() else 0 for row in p])
np.array([np.cumsum(row[row > 60]).sum() for row in p])
out = np.zeros(len(p)); out[np.where(p[:, 0] > 100)] = 1; out
out = np.zeros(len(p)); out[np.flatnonzero(p[:, 0] > 100)] = 1; out
out = np.zeros(len(p)); np.putmask(out, p[:, 0] > 100, 2.0); out
out = np.array([0] * len(p)); out[p[:, 0] > 100] = 2.5; out
np.nanmax(np.column_stack([np.sqrt(p - 100), p[:, 0] / 20]), axis=1)
np.ma.masked_less(p, 100).filled(0)
np.sum(p, axis=1, where=p > 100)
np.percentile(p, 30, axis=1)
np.choose(p[:, 0] > 100, [p[:, 1], p[:, 2]])
np.vectorize(lambda s: 0.5 * s if s > 100 else 0.0)(p)
""")
"""Each may take another route, but a trace of it must be right."""

COEFFICIENTS = _listed("""
left = t; if 0.7 < t < 0.9: left -= 0.7; x * (t - left)
x * ((t > 0.3) + (t > 0.6))
x * ((np.exp(t) > 1.3) + (np.exp(t) > 1.6))
x * ((math.exp(t) > 1.3) + (math.exp(t) > 1.6))
x * ((t > 0.3) - (t > 0.6)) + -(t > 0.5)
x * (0.2 if np.isscalar(t) and isinstance(t, float) else 0.3)
x * [0.1, 0.2][t > 0.5] + float(t > 0.2)
x * W[np.searchsorted(KNOTS, t)] + W[np.searchsorted(KNOTS, t, side="right")]
x * W[bisect_right(KNOTS, t)]
x * W[KNOTS.searchsorted(t)] * np.clip(t, 0.1, 0.6)
x * np.piecewise(t, [t < 0.5], [1.0, 2.0])
x * W[(t > KNOTS).sum()]
x * np.interp(t, KNOTS, W[:4]) * np.exp(-W * t).sum()
np.full(len(x), t) + np.full_like(x, t) + np.ones(x.shape) * max(t, 0.5)
s = np.asarray(t); u = s; u += 1; x * s
np.nan_to_num(np.sqrt(x))
y = x; y *= 0.2; x
x[x < 0] = 0; np.sqrt(x)
vol = np.full_like(x, 0.2); vol[x < 50] = 0.4; vol * x
vol = np.full(len(x), 1); vol[x < 50] = 0.4; vol * x
0.2 * x * ((x < 50) + (x < 30))
np.sign(x) * np.abs(x) ** 0.7
""")
"""Each must be traced."""
