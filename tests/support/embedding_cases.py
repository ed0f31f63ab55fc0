"""Small problems that other processes can import, and an exact comparison of results."""

import atexit
import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache

import numpy as np

import wmlmc

IGBM = wmlmc.IGBM(s0=100, kappa=2, theta=100, sigma=0.2, rate=0.05)
CALL = wmlmc.European(strike=100)
PATIENCE = 120
"""Seconds after which a child process counts as hung."""


def igbm_call(model=IGBM, payoff=CALL, **overrides):
    """Every option is given, so that no change of a default makes it another problem."""
    options = {
        "maturity": 1.0,
        "scheme": "milstein",
        "refinement": 2,
        "base_steps": 1,
        "antithetic": True,
        "smoothing": False,
        "coupling": "standard",
        "engine": "compiled",
    }
    return wmlmc.PathHierarchy(model, payoff, **options | overrides)


def product_values(indices, points):
    """A product of factors that each tend to a mean of 1, with a bias that quarters each level."""
    levels = np.array(indices, ndmin=2).reshape(len(indices), -1)
    noise = points[:, None, : levels.shape[1]]
    return np.prod(2 * noise + 0.25**levels * noise**2, axis=-1)


def product_cost(index):
    return 2.0 ** np.sum(index)


def product_dimension(index):
    return 2


def product(dims=1, sample=product_values):
    return wmlmc.FunctionHierarchy.from_uniforms(sample, product_cost, product_dimension, dims=dims)


def bits(result):
    """Everything in a result but its seconds, as text that is equal only if every bit is."""
    return json.dumps(result.to_dict() | {"seconds": None})


@cache
def _bytecode_folder():
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def child_environment(**variables):
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith(("OMP_", "GOMP_"))
    }
    if inherited.pop("PYTHONDONTWRITEBYTECODE", None):
        inherited["PYTHONPYCACHEPREFIX"] = _bytecode_folder()  # or every child compiles afresh
    return inherited | {"PYTHONPATH": os.pathsep.join(sys.path)} | variables


def run_python(code, **variables):
    """What `code` prints in a fresh interpreter."""
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=child_environment(**variables),
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def interrupt_after(tasks):
    """A progress callback that does what Ctrl-C does."""
    seen = []

    def callback(report):
        seen.append(report)
        if len(seen) == tasks:
            raise KeyboardInterrupt

    return callback


def announce_and_stall(tasks):
    """A progress callback that prints a line a task, and after `tasks` waits to be killed."""
    seen = []

    def callback(report):
        seen.append(report)
        print(report.cost, flush=True)
        if len(seen) == tasks:
            sys.stdin.read()
            os._exit(1)

    return callback


class DiesOnce:
    """`product_values`, but the first process to be asked for level 2 is killed outright."""

    def __init__(self, marker):
        self.marker = marker

    def __call__(self, indices, points):
        if indices[0] == 2:
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), 9)
        return product_values(indices, points)


class Bulky:
    """`product_values` with a megabyte of data, which counts the times that it is pickled."""

    def __init__(self):
        self.mesh, self.pickled = bytes(1 << 20), 0

    def __getstate__(self):
        self.pickled += 1
        return vars(self)

    def __call__(self, indices, points):
        return product_values(indices, points)


SETTINGS = {"factor": 1.0}
"""A global that tests change after the import, which other processes therefore do not see."""


def reads_global(indices, points):
    return SETTINGS["factor"] * product_values(indices, points)


def reads_global_on_fine_levels(indices, points):
    return (SETTINGS["factor"] if indices[0] > 1 else 1.0) * product_values(indices, points)


def global_diffusion(x, t):
    return 0.2 * SETTINGS["factor"] * x


def no_drift(x, t):
    return 0.0


def global_call(prices):
    return np.maximum(prices[:, -1] - 100 * SETTINGS["factor"], 0)


class ReadsGlobal(wmlmc.Hierarchy):
    def cost(self, index):
        return product_cost(index)

    def task_size(self, index, count):
        return count

    def sample(self, task, threads):
        return product(1, reads_global).sample(task, threads)


class Homesick:
    """`product_values`, which fails in the process that made it, and may not be unpickled there."""

    def __init__(self):
        self.home = os.getpid()

    def __setstate__(self, state):
        assert os.getpid() != state["home"], "the scheduler unpickled the simulator"
        vars(self).update(state)

    def __call__(self, indices, points):
        if os.getpid() == self.home:
            raise FileNotFoundError("only the workers have the mesh")
        return product_values(indices, points)


def fails_at_level_two(indices, points):
    if indices[0] == 2:
        raise ZeroDivisionError("singular")
    return product_values(indices, points)
