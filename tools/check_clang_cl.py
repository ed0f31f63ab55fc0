"""Compile the kernels' C headers for Windows with clang-cl and setup.py's flags, on any system.

Without Microsoft's headers this stands in for the few declarations that ours need. It shows that
each back end gets its vector code; it neither links nor runs anything.
"""

import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
KERNELS = ROOT / "src/wmlmc/_kernels"
REGISTERS = {"baseline": (2, "xmm"), "avx2": (4, "ymm"), "avx512": (8, "zmm")}
STAND_INS = {
    "math.h": "double sqrt(double);\n#define INFINITY __builtin_inf()",
    "string.h": "#include <stddef.h>\nvoid *memcpy(void *, const void *, size_t);",
}
KERNEL = """
#include "elementary.h"
#if !defined(_MSC_VER) || defined(__GNUC__)
#error this is not the dialect of clang-cl
#endif
_Static_assert(WM_WIDTH == WIDTH, "the back end has the wrong width");
void kernel(wm_vec *x) { x[0] = wm_sqrt(wm_max(x[1], x[2])) * x[3]; }
"""


def assembly(compiler, source, flags):
    with tempfile.TemporaryDirectory() as folder:
        for name, text in {**STAND_INS, "check.c": source}.items():
            Path(folder, name).write_text(text)
        command = [compiler, "--target=x86_64-pc-windows-msvc", "/c", "/FA", "/W3", "/WX", *flags]
        command += ["/clang:-ffreestanding", "/I.", f"/I{KERNELS.resolve()}/vector", "check.c"]
        subprocess.run(command, cwd=folder, check=True)
        return Path(folder, "check.asm").read_text()


def main(compiler="clang-cl"):
    build = runpy.run_path(str(ROOT / "setup.py"))
    for backend, (width, register) in REGISTERS.items():
        flags = [*build["compiler_flags"]("clang-cl", backend), f"/DWIDTH={width}"]
        if not re.search(rf"sqrtpd\s.*{register}", assembly(compiler, KERNEL, flags)):
            sys.exit(f"{backend} does not use {register} registers")
        print(f"{backend}: {width} lanes in {register} registers")
    detection = (KERNELS / "_cpu.pyx").read_text().split('"""')[3]
    caller = "unsigned detect(unsigned *r) { wm_cpuid(1, r); return wm_saved_registers(); }"
    flags = build["compiler_flags"]("clang-cl", "cpu")
    if "xgetbv" not in assembly(compiler, detection + caller, flags):
        sys.exit("the processor's features are not detected")


if __name__ == "__main__":
    main(*sys.argv[1:])
