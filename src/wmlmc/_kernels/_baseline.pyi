from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wmlmc._checks import FloatArray
from wmlmc.expressions.code import Code
from wmlmc.expressions.expression import Call
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.hierarchy import Task
from wmlmc.process.exercise import Rule, Schedule
from wmlmc.process.program import Program
from wmlmc.process.proxies import Coarsening
from wmlmc.process.risks import Risks

VECTOR_WIDTH: int
HAS_OPENMP: bool
KERNELS: dict[str, tuple[int, list[str], list[str]]]

class Kernel:
    size: int
    outputs: int
    lanes: int
    block: int
    noise_rows: int

class PathKernel(Kernel):
    def __init__(
        self,
        program: Program,
        level: int,
        addresses: Mapping[Call, int] | None = ...,
        only: str | None = ...,
    ) -> None: ...
    def steer(self, steering: FloatArray) -> None: ...

class RiskKernel(Kernel):
    def __init__(
        self,
        risks: Risks,
        level: int,
        addresses: Mapping[Call, int] | None = ...,
        lanes: int | None = ...,
    ) -> None: ...
    def steer(self, steering: FloatArray) -> None: ...

class ProxyKernel(Kernel):
    def __init__(self, fine: Kernel, cheap: Kernel, coarsening: Coarsening) -> None: ...

class StatesKernel(Kernel):
    def __init__(
        self, paths: PathKernel, stops: NDArray[np.int64], states: FloatArray, widths: FloatArray
    ) -> None: ...

class Exerciser:
    def __init__(
        self,
        schedule: Schedule,
        rule: Rule,
        networks: FloatArray,
        addresses: Mapping[Call, int] | None = ...,
        coarse: bool = ...,
    ) -> None: ...

class ExerciseKernel(Kernel):
    def __init__(
        self,
        kernel: Kernel,
        exercisers: Sequence[tuple[int, int, Exerciser]],
        scenarios: int,
        sources: NDArray[np.int64],
        quantities: FloatArray,
    ) -> None: ...

class TrialKernel(Kernel):
    def __init__(self, exerciser: Exerciser) -> None: ...

class TargetsKernel(Kernel):
    date: int
    def __init__(self, exerciser: Exerciser, states: FloatArray, data: FloatArray) -> None: ...

class FitKernel(Kernel):
    parameters: FloatArray
    data: FloatArray
    linearises: bool
    def __init__(self, neurons: int, features: int, sums: FloatArray, block: int) -> None: ...

class ZakaiKernel(Kernel):
    def __init__(self, problem: object, corners: Sequence[Index]) -> None: ...

class KuramotoKernel(Kernel):
    def __init__(self, problem: object, corners: Sequence[Index]) -> None: ...

class Job:
    workers: int
    def __init__(self, kernel: Kernel, task: Task, workers: int, on_main_thread: bool) -> None: ...
    def run_openmp(self) -> None: ...
    def run_share(self, worker: int) -> None: ...
    def cancel(self) -> None: ...
    def merged(self) -> FloatArray | None: ...
    def pool(self) -> FloatArray: ...
    def trace(self) -> tuple[FloatArray, FloatArray]: ...

def damped_step(
    sums: FloatArray, count: int, damping: float, floor: float
) -> tuple[FloatArray, float]: ...
def match_steps(
    potentials: FloatArray,
    lengths: FloatArray,
    x0: float,
    dx: float,
    z: FloatArray,
    weights: FloatArray,
    table: FloatArray,
) -> None: ...
def differentiate_steps(
    steps: FloatArray,
    density: FloatArray,
    pulls: FloatArray,
    dx: float,
    z: FloatArray,
    weights: FloatArray,
    shapes: FloatArray,
    spacing: int,
    firsts: NDArray[np.int64],
    slopes: FloatArray,
    parallel: FloatArray,
) -> None: ...
def field_sums(values: FloatArray) -> FloatArray: ...
def openmp_limit() -> int: ...
def sobol_points(
    key: tuple[int, int], index: Sequence[int], start: int, count: int, dimensions: int
) -> FloatArray: ...
def random_bits(
    key: tuple[int, int], index: Sequence[int], start: int, draws: int
) -> NDArray[np.uint64]: ...
def normals(
    key: tuple[int, int], index: Sequence[int], start: int, count: int, repeats: int = ...
) -> FloatArray: ...
def run_code(code: Code, inputs: ArrayLike, scalars: Sequence[float] = ...) -> FloatArray: ...
def evaluate(function: str, arguments: ArrayLike) -> FloatArray: ...
