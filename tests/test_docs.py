"""Every Python example in the README and docs runs, each page in a new interpreter."""

import re

import pytest

from tests.helpers import ROOT, python

PAGES = {
    page.name: "\n".join(blocks)
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAGES)
def test_examples_run(name, tmp_path):
    python(
        f"import os, sys; sys.path.append(os.getcwd()); os.chdir(sys.argv[1])\n{PAGES[name]}",
        tmp_path,
    )
