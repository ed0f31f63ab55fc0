"""Builds one extension module for each instruction set.

Environment variables, for developers:
    WMLMC_OPENMP=0      build without OpenMP; 1 fails if it is missing
    WMLMC_CLANG=0       on Windows, build with MSVC; 1 fails if clang-cl is missing
    WMLMC_CHECKED=1     turn Cython's bounds checks on, and optimise lightly
    WMLMC_BACKENDS=a,b  build only these back ends
"""

import os
import runpy
import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError, PlatformError

KERNELS = Path("src/wmlmc/_kernels")
CHECKED = os.environ.get("WMLMC_CHECKED") == "1"
# Free-threaded Python has no stable ABI.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")

# A user's CFLAGS replace Python's, so the optimisation level is stated here. Never fast-math:
# it can switch the whole process to flush-to-zero.
COMMON_FLAGS = {
    "unix": ["-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast", "-fno-wrapv"],
    "msvc": ["/O2"],
}
BACKEND_FLAGS = {
    "baseline": {"unix": [], "msvc": []},
    "avx2": {"unix": ["-mavx2", "-mfma"], "msvc": ["/arch:AVX2"]},
    "avx512": {
        "unix": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mfma"],
        "msvc": ["/arch:AVX512"],
    },
}


def backends():
    if chosen := os.environ.get("WMLMC_BACKENDS"):
        return chosen.split(",")
    target = os.environ.get("ARCHFLAGS") or sysconfig.get_platform()
    x86_only = ("x86_64" in target or "amd64" in target) and "arm64" not in target
    return list(BACKEND_FLAGS) if x86_only else ["baseline"]


def compiler_flags(family, backend):
    if family == "clang-cl":
        return [f"/clang:{flag}" for flag in compiler_flags("unix", backend)]
    return COMMON_FLAGS[family] + BACKEND_FLAGS.get(backend, BACKEND_FLAGS["baseline"])[family]


def find_clang_cl(msvc):
    """On PATH, where LLVM's installer puts it, or in the Visual Studio that holds `msvc`."""
    folders = [Path(os.environ.get("PROGRAMFILES", "C:/Program Files"), "LLVM", "bin")]
    folders += [tools / "Llvm/x64/bin" for tools in Path(msvc).parents if tools.name == "Tools"]
    path = os.pathsep.join([os.environ.get("PATH", ""), *map(str, folders)])
    return shutil.which("clang-cl", path=path)


class BuildKernels(build_ext):
    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extensions(self):
        family = self.windows_family() if self.compiler.compiler_type == "msvc" else "unix"
        openmp = self.openmp_flags(family)
        for extension in self.extensions:
            backend = extension.name.rpartition("._")[2]
            extension.extra_compile_args = compiler_flags(family, backend)
            if family == "unix" and not self.debug:
                extension.extra_compile_args += ["-O1", "-g1"] if CHECKED else ["-g0"]
            if backend in BACKEND_FLAGS:
                extension.extra_compile_args += openmp
                extension.extra_link_args = openmp if family == "unix" else []
        super().build_extensions()

    def windows_family(self):
        """Swap in clang-cl, which has vector extensions. Microsoft's headers and linker stay."""
        wanted, compiler = os.environ.get("WMLMC_CLANG"), self.compiler
        if not compiler.initialized:
            compiler.initialize()
        if wanted != "0" and (clang := find_clang_cl(compiler.cc)):
            compiler.cc = clang
            # Whole-program optimisation is MSVC's own.
            compiler.compile_options = [flag for flag in compiler.compile_options if flag != "/GL"]
            return "clang-cl"
        if wanted == "1":
            raise PlatformError("WMLMC_CLANG=1, but clang-cl was not found")
        self.warn("without clang-cl the kernels get one lane, and are several times slower")
        return "msvc"

    def openmp_flags(self, family):
        wanted = os.environ.get("WMLMC_OPENMP")
        # Two copies of libomp crash a macOS process, so there plain threads are the default.
        if wanted == "0" or (wanted is None and sys.platform == "darwin"):
            return []
        if family == "msvc":
            return ["/openmp"]
        if family == "clang-cl":  # it would need a libomp.dll, of which a process can hold only one
            if wanted == "1":
                raise PlatformError("WMLMC_OPENMP=1 needs WMLMC_CLANG=0 on Windows")
            return []
        flags = ["-fopenmp"]
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text("#include <omp.h>\nint probe(void) { return omp_get_max_threads(); }")
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=flags)
                # Linked as the kernels are, since an executable would not be given LDFLAGS.
                self.compiler.link_shared_object(objects, "probe.so", folder, extra_postargs=flags)
            except (CompileError, LinkError):
                if wanted == "1":
                    raise
                self.warn("OpenMP was not found; the kernels will use plain threads")
                return []
        return flags


def extension(name):
    return Extension(
        f"wmlmc._kernels._{name}",
        [f"{KERNELS.as_posix()}/_{name}.pyx"],
        include_dirs=[(KERNELS / "vector").as_posix()],
        depends=[header.as_posix() for header in KERNELS.rglob("*.h")],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [],
        py_limited_api=STABLE_ABI,
    )


if __name__ == "__main__":
    index_page = runpy.run_path("tools/index_page.py")["index_page"]
    setup(
        ext_modules=cythonize(
            [extension(name) for name in ["cpu", *backends()]],
            build_dir="build/checked" if CHECKED else "build/cython",
            include_path=["src"],
            compiler_directives={
                "language_level": 3,
                "boundscheck": CHECKED,
                "initializedcheck": False,
                "wraparound": False,
                "cdivision": True,
                "auto_pickle": False,
                "show_performance_hints": not CHECKED,
            },
        ),
        long_description=index_page(Path("README.md").read_text("utf-8")),
        long_description_content_type="text/markdown",
        cmdclass={"build_ext": BuildKernels},
        options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {},
    )
