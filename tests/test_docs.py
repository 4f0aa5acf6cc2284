"""The manual's code runs. A block with a title is a file; a TOML block without one amends the README's study."""

import doctest
import inspect
import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import BEAM, ROOT, write

import surrogate_uq as uq
from surrogate_uq.study.plan import load_plan

ERRORS = ("Error", "Warning", "WaitingForRuns")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', page.read_text(), re.MULTILINE | re.DOTALL)


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + "}"
    return (
        f"[{', '.join(map(as_toml, value))}]"
        if isinstance(value, list)
        else json.dumps(value).replace("Infinity", "inf")
    )


@pytest.mark.filterwarnings("ignore::surrogate_uq.SurrogateWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    np.savetxt("tests.csv", BEAM.sample(30, rng=0), header="F E L I")
    write(tmp_path, "def deflection(F, E, L, I): return F\ndef energy(folder): return 1\n", "model.py")
    write(tmp_path, "from model import energy", "post.py"), write(tmp_path, "", "solve.sh")
    base, scope = (
        next(tomllib.loads(code) for kind, _, code in blocks(PAGES[0]) if kind == "toml"),
        {"__name__": __name__},
    )
    for kind, title, code in blocks(page):
        if title:
            write(tmp_path, code, title)
        elif kind == "python":
            exec(code, scope)
        elif kind == "toml":
            document = base | {"failure": False} | tomllib.loads(code)
            assert load_plan(
                write(tmp_path, "\n".join(f"{key} = {as_toml(value)}" for key, value in document.items()))
            ).stages
        for line in re.findall("^surrogate-uq (.*)", code, re.MULTILINE) if kind == "sh" else ():
            status, _, err = cli(*shlex.split(line))
            assert status == 0 and "Warning" not in err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "name", [name for name in uq.__all__ if callable(getattr(uq, name)) and not name.endswith(ERRORS)]
)
def test_each_docstring_has_its_parameters_and_an_example_that_runs(name, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    public = getattr(uq, name)
    listed = re.findall(r"\w+", " ".join(re.findall(r"^([\w, ]+) : ", inspect.getdoc(public), re.MULTILINE)))
    assert set(inspect.signature(public).parameters) <= set(listed)
    assert inspect.isclass(public) or name == "save" or "Returns" in public.__doc__
    example = doctest.DocTestParser().get_doctest(public.__doc__, {"uq": uq, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.long
def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "docs/notebook", tmp_path / "notebook"))
    scope = {}
    for cell in json.loads(Path("decision.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), scope)
    assert scope["today"].interval[0] > 0.001 > scope["tighter"].interval[1]
