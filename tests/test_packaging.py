"""What a package index is given."""

import ast
import os
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import wmlmc

ROOT = Path(__file__).parents[1]
index_page = runpy.run_path(str(ROOT / "tools/index_page.py"))["index_page"]


def test_the_index_page_has_no_relative_link():
    page = index_page((ROOT / "README.md").read_text("utf-8"))
    assert not re.search(r"\]\((?!https?:|#)", page)
    assert "`docs/pricing.md`" in page


def test_the_index_page_keeps_code_and_absolute_links():
    kept = "[site](https://example.org/a)\n```python\nf[0](x)\n```\n"
    page = index_page(kept + "![plot](a.png)\n\n[limits](docs/b.md#limits)\n")
    assert page.startswith(kept + "limits (`docs/b.md`)\n")


def test_wheels_carry_the_terms_of_libgomp():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    files = [file for pattern in project["license-files"] for file in ROOT.glob(pattern)]
    text = "".join(file.read_text("utf-8") for file in files)
    for part in ("libgomp", "GCC RUNTIME LIBRARY EXCEPTION", "GNU GENERAL PUBLIC LICENSE"):
        assert part in text


def test_type_checkers_and_bundlers_see_the_names_that_load_lazily():
    statements = ast.parse(Path(wmlmc.__file__).read_text("utf-8")).body
    imports = next(each for each in statements if isinstance(each, ast.If)).body
    assert {alias.asname: each.module for each in imports for alias in each.names} == wmlmc._HOMES


def test_the_package_works_without_its_stubs(tmp_path):
    stripped = shutil.ignore_patterns("*.pyi", "py.typed", "*.pyx", "*.pxd", "*.c", "*.cpp", "*.h")
    shutil.copytree(Path(wmlmc.__file__).parent, tmp_path / "wmlmc", ignore=stripped)
    script = (
        "import sys, wmlmc; assert 'wmlmc.pricing' not in sys.modules; from wmlmc import *;"
        "print(price(GBM(100, 0.2), European(100), maturity=1, rmse=0.01, rng=1).value);"
        "print(wmlmc.__file__)"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    value, source = printed.splitlines()
    assert Path(source).is_relative_to(tmp_path)
    assert abs(float(value) - 7.9656) < 0.04
