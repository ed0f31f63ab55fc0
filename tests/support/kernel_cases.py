"""Ways to reach one back end's kernels directly."""

import numpy as np
import pytest

import wmlmc
from wmlmc._kernels import dispatch
from wmlmc._kernels.runner import run_task
from wmlmc.multilevel.hierarchy import Task

KEY = (0x0123456789ABCDEF, 0xFEDCBA9876543210)
BACKENDS = [dispatch.backend(name) for name in dispatch.available_backends()]
IGBM = wmlmc.IGBM(s0=100, kappa=2, theta=100, sigma=0.2, rate=0.05)

every_backend = pytest.mark.parametrize("backend", BACKENDS, ids=dispatch.available_backends())


def program_of(model=IGBM, payoff=None, **options):
    """By default, a call under IGBM."""
    options = {"maturity": 1.0, "differentiation": "bumps", "techniques": False} | options
    return wmlmc.PathHierarchy(model, payoff or wmlmc.European(100), **options).program


def kernel_of(backend, program, level):
    if program.risks:
        return backend.RiskKernel(program.risks(True), level)
    return backend.PathKernel(program, level)


def trace(backend, program, level, count, *, start=0, sobol=False):
    """One tile's noise `(steps * rows, count)` and raw values `(count, box, outputs)`."""
    task = Task(KEY, (level,), start, count, sobol)
    return backend.Job(kernel_of(backend, program, level), task, 1, True).trace()


def moments_of(backend, program, level, count, *, start=0, sobol=False, threads=1):
    task = Task(KEY, (level,), start, count, sobol)
    return run_task(backend, kernel_of(backend, program, level), task, threads, several=True)


def fields(moments):
    """Every number that `moments` holds, in one array."""
    parts = [moments.count, moments.basis_mean, moments.comoment, moments.third, moments.fourth]
    if moments.replicate_means is not None:
        parts.append(moments.replicate_means)
    return np.concatenate([np.ravel(part) for part in parts])
