"""Joins a step's instructions into one loop, by llvmlite, which comes with Numba.

A light step is mostly loads and stores on the machine, and this keeps its rows in the processor's
registers. It does the same operations with the same roundings, so it gives the same bits.
"""

from __future__ import annotations

from functools import cache, lru_cache
from itertools import count
from types import ModuleType
from typing import Any

from wmlmc.expressions.code import BANKS, Code, compile_graph, row
from wmlmc.expressions.expression import leaf
from wmlmc.expressions.graph import Graph
from wmlmc.process.user.calls import is_installed

MAX_INSTRUCTIONS = 2000
"""Longer steps would take seconds to compile."""
_FEATURES = {4: "+avx2,+fma", 8: "+avx512f,+avx512dq,+avx512vl,+avx512bw,+fma"}
"""By the back end's vector width."""


def _choice(test: str, then: str, otherwise: str) -> str:
    return f"fcmp {test};select FLAGS $, REALS {then}, REALS {otherwise}"


_ZERO = "zeroinitializer"
_FUSED = "call REALS @llvm.fma.TYPE(REALS {}, REALS {}, REALS {})".format
_EXCESS = f"fsub REALS <a>, <b>;{_choice(f'olt REALS $, {_ZERO}', _ZERO, '$$')}"
_RECIPES = {
    **{op: f"f{op[:3]} REALS <a>, <b>" for op in ("add", "subtract", "multiply", "divide")},
    **{
        op: _choice(f"{test} REALS <a>, <b>", "ONE", _ZERO)
        for op, test in {"less": "olt", "less_equal": "ole", "equal": "oeq"}.items()
    },
    **{
        op: f"{_choice(f'{test} REALS <a>, <b>', '<a>', '<b>')};"
        + _choice("uno REALS <a>, <a>", "<a>", "$$")
        for op, test in {"maximum": "ogt", "minimum": "olt"}.items()
    },
    "copy": "freeze REALS <a>",
    "sqrt": "call REALS @llvm.sqrt.TYPE(REALS <a>)",
    "absolute": "call REALS @llvm.fabs.TYPE(REALS <a>)",
    "where": _choice(f"ole REALS <a>, {_ZERO}", "<c>", "<b>"),
    "add_add": "fadd REALS <a>, <b>;fadd REALS $, <c>",
    "multiply_add": _FUSED("<a>", "<b>", "<c>"),
    "multiply_subtract": f"fneg REALS <c>;{_FUSED('<a>', '<b>', '$')}",
    "subtract_multiply": "fsub REALS <a>, <b>;fmul REALS $, <c>",
    "square_multiply": "fmul REALS <a>, <a>;fmul REALS $, <b>",
    "square_multiply_add": f"fmul REALS <a>, <a>;{_FUSED('$', '<b>', '<c>')}",
    "excess": _EXCESS,
    "excess_multiply": f"{_EXCESS};fmul REALS $, <c>",
}
"""In LLVM's language. `$` is the line before, and `$$` the one before that."""


def joined(code: Code, backend: ModuleType) -> Code:
    """With a `native` body, if one can be had."""
    width = backend.VECTOR_WIDTH
    light = len(code.body) <= MAX_INSTRUCTIONS and all(op in _RECIPES for op, *_ in code.body)
    if not (light and width in _FEATURES and _fuses(backend) and is_installed("llvmlite")):
        return code
    return code._replace(native=_load(_source(code, width), width))


@cache
def _fuses(backend: ModuleType) -> bool:
    """Whether the machine rounds a product and a sum once, as the recipes do."""
    x = leaf("x")
    code = compile_graph(Graph([x * x - (1 + 2.0**-29)]), {"x": row(0)}, 1)
    return bool(backend.run_code(code, [[1 + 2.0**-30]]).item())


def _source(code: Code, width: int) -> str:
    entry: list[str] = []
    loop: list[str] = []
    values: dict[int, str] = {}
    numbers = count()

    def emit(lines: list[str], recipe: str) -> str:
        names = ["", ""]
        for line in recipe.split(";"):
            line = line.replace("$$", names[-2]).replace("$", names[-1])
            names.append(f"%v{next(numbers)}")
            lines.append(f"{names[-1]} = {line}")
        return names[-1]

    def address(place: int) -> str:
        recipe = f"getelementptr REALS*, REALS** %rows, i64 {place // BANKS};load REALS*, REALS** $"
        start = emit(entry, recipe)
        return emit(loop, f"getelementptr REALS, REALS* {start}, i64 %i")

    def read(place: int) -> str:
        if place < 0 and place not in values:
            values[place] = emit(
                entry,
                f"getelementptr double, double* %scalars, i64 {~place};load double, double* $;"
                "insertelement REALS undef, double $, i32 0;"
                f"shufflevector REALS $, REALS undef, <{width} x i32> {_ZERO}",
            )
        elif place not in values:
            values[place] = emit(loop, f"load REALS, REALS* {address(place)}, align 8")
        return values[place]

    for op, out, *operands in code.body:
        recipe = _RECIPES[op]
        for name, place in zip("abc", operands, strict=False):
            recipe = recipe.replace(f"<{name}>", read(place))
        values[out] = emit(loop, recipe)
        if out % BANKS:
            loop.append(f"store REALS {values[out]}, REALS* {address(out)}, align 8")
    one = ", ".join(["double 1.0"] * width)
    lines = [
        "declare REALS @llvm.fma.TYPE(REALS, REALS, REALS)",
        *(f"declare REALS @llvm.{name}.TYPE(REALS)" for name in ("sqrt", "fabs")),
        "define void @body(REALS** %rows, double* %scalars, i64 %n) {",
        *("entry:", *entry, "br label %loop"),
        *("loop:", "%i = phi i64 [0, %entry], [%next, %loop]", *loop, "%next = add i64 %i, 1"),
        *("%more = icmp slt i64 %next, %n", "br i1 %more, label %loop, label %done"),
        *("done:", "ret void", "}"),
    ]
    text = "\n".join(lines).replace("ONE", f"<{one}>").replace("TYPE", f"v{width}f64")
    return text.replace("REALS", f"<{width} x double>").replace("FLAGS", f"<{width} x i1>")


@lru_cache(maxsize=128)
def _load(source: str, width: int) -> tuple[int, Any]:
    import llvmlite.binding as llvm  # type: ignore[import-untyped, unused-ignore]

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    module = llvm.parse_assembly(source)
    module.verify()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(features=_FEATURES[width], jit=True)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine.get_function_address("body"), engine
