"""Turns symbols into a machine-code loop over a tile, by Numba's code generator, llvmlite."""

from __future__ import annotations

import re
import struct
from collections.abc import Sequence
from functools import lru_cache, reduce
from operator import add
from typing import Any, NamedTuple

from wmlmc._kernels.user.symbols import FLAGS, REALS, WIDTH, Graph, Symbol, broadcast, real, vector

STEP_PARAMETERS = (
    "double %time, double %h, double %scale, i32 %affine, "
    "double* %noise, double* %state, double* %vol, i64 %lanes"
)
PAYOFF_PARAMETERS = "double* %observed, double* %discounts, double* %values, i64 %lanes"


class MachineCode(NamedTuple):
    address: int
    owner: Any
    """The code lives as long as this does."""


def parameter(graph: Graph, name: str) -> Symbol:
    return graph.record(broadcast(f"%{name}"))


def switch(graph: Graph, name: str) -> Symbol:
    """Whether an integer parameter is not zero."""
    code = f"$.real = sitofp i32 %{name} to double\n{broadcast('$.real')}"
    flag: Symbol = graph.record(code) != 0.0
    return flag


def element(graph: Graph, name: str, index: int) -> Symbol:
    return graph.record(
        f"$.at = getelementptr double, double* %{name}, i64 {index}\n"
        f"$.real = load double, double* $.at\n{broadcast('$.real')}"
    )


def row(graph: Graph, name: str, index: int) -> Symbol:
    code = f"{_locate(name, index)}\n$ = load {REALS}, {REALS}* $.row, align 8"
    return graph.record(code, varying=True)


def outside_call(address: int, inputs: Sequence[Symbol], outputs: int) -> list[Symbol]:
    """Call `void f(double*)` on a buffer of vectors: the inputs, then room for the outputs."""
    graph = inputs[0].graph
    buffer = graph.record(f"$ = alloca {REALS}, i32 {len(inputs) + outputs}")
    lines = [
        f"$.{k} = getelementptr {REALS}, {REALS}* {{0}}, i32 {k}\n"
        f"store {REALS} {{{k + 1}}}, {REALS}* $.{k}"
        for k in range(len(inputs))
    ]
    lines.append(f"$ = inttoptr i64 {address} to void ({REALS}*)*\ncall void $({REALS}* {{0}})")
    called = graph.record("\n".join(lines), buffer, *inputs)
    # The buffer is shared, so each result is read at once, before the next call.
    return [
        graph.record(
            f"$.at = getelementptr {REALS}, {REALS}* {{0}}, i32 {len(inputs) + k}\n"
            f"$ = load {REALS}, {REALS}* $.at",
            buffer,
            called,
        )
        for k in range(outputs)
    ]


def assemble(graph: Graph, parameters: str, stores: dict[tuple[str, int], Any]) -> MachineCode:
    """A function that writes `stores`, keyed by (array, row). It returns 1 if all are finite."""
    values = [real(value) for value in stores.values()]
    store = f"store {REALS} {{0}}, {REALS}* $.row, align 8"
    writes = [
        graph.record(f"{_locate(*place)}\n{store}", value, varying=True)
        for place, value in zip(stores, values, strict=True)
    ]
    # Zero until a value is not finite, and NaN from then on.
    doubt = graph.record(f"$ = freeze {REALS} %doubt", varying=True) + 0.0 * reduce(add, values)
    needed = _ancestors(graph, [*writes, doubt])
    before, within = (
        "\n".join(_instructions(each) for each in needed if each.varying == varying)
        for varying in (False, True)
    )
    return _load(f"""
define i32 @tile({parameters}) {{
entry:
{before}
br label %loop
loop:
%lane = phi i64 [0, %entry], [%next, %loop]
%doubt = phi {REALS} [zeroinitializer, %entry], [{doubt.name}, %loop]
{within}
%next = add i64 %lane, {WIDTH}
%more = icmp slt i64 %next, %lanes
br i1 %more, label %loop, label %done
done:
%bad = fcmp uno {REALS} {doubt.name}, zeroinitializer
%mask = bitcast {FLAGS} %bad to i{WIDTH}
%good = icmp eq i{WIDTH} %mask, 0
%status = zext i1 %good to i32
ret i32 %status
}}
""")


def _locate(name: str, index: int) -> str:
    return (
        f"$.start = mul i64 %lanes, {index}\n$.offset = add i64 $.start, %lane\n"
        f"$.at = getelementptr double, double* %{name}, i64 $.offset\n"
        f"$.row = bitcast double* $.at to {REALS}*"
    )


def _ancestors(graph: Graph, results: list[Symbol]) -> list[Symbol]:
    """All that `results` depend on, in order."""
    names, needed = {each.name for each in results}, []
    for symbol in reversed(graph.symbols.values()):
        if symbol.name in names:
            needed.append(symbol)
            names.update(each.name for each in symbol.operands if isinstance(each, Symbol))
    return needed[::-1]


def _instructions(symbol: Symbol) -> str:
    return symbol.code.replace("$", symbol.name).format(*map(_operand, symbol.operands))


def _operand(value: Any) -> str:
    if isinstance(value, Symbol):
        return value.name
    if isinstance(value, bool):
        return vector("i1", int(value))
    return vector("double", "0x" + struct.pack(">d", value).hex())


@lru_cache(maxsize=128)
def _load(source: str) -> MachineCode:
    import llvmlite.binding as llvm  # type: ignore[import-untyped, unused-ignore]

    calls = {
        name: (kind, ", ".join([kind] * (arguments.count(", double %") + 1)))
        for kind, name, arguments in re.findall(rf"call (double|{REALS}) @([\w.]+)\((.*)\)", source)
    }
    source += "".join(f"declare {kind} @{name}({of})\n" for name, (kind, of) in calls.items())
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    module = llvm.parse_assembly(source)
    module.verify()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), jit=True
    )
    engine = llvm.create_mcjit_compiler(module, machine)
    for name in calls:
        # LLVM would end the process.
        if not name.startswith("llvm.") and not llvm.address_of_symbol(name):
            raise TypeError(f"the C library has no {name}")
    engine.finalize_object()
    return MachineCode(engine.get_function_address("tile"), engine)
