"""What a package index is given."""

import re
import runpy
import tomllib
from pathlib import Path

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
