"""The examples and the manual's code run as written, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import jax
import pytest

from jaxcredit.job.demo import write_demo
from manual.reference import completed

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def name_of(page):
    """Such as how-to/cure.md, since two folders may have pages of one name."""
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def blocks(language):
    """Each page's code in this language. The tutorials have a test of their own."""
    found = {
        name_of(page): re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
        for page in PAGES
        if page.parent.name != "tutorials"
    }
    return {name: each for name, each in found.items() if each}


def with_studies(names):
    """The examples that take longest, most of which run a sampler, are studies."""
    slow = re.compile(
        r"posterior|recovery|nowcast|bayesian_toolkit|constrained_regression|forecast|stochastic_vol|saved_fit"
        r"|_regression|many_series|state.space|cure|kernels|hazard|how-to.(sectors|bonds|stress|migration)"
    )
    return [pytest.param(name, marks=[pytest.mark.study] if slow.search(name) else []) for name in names]


SCRIPTS = {path.name: path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("examples/*.py"))}
SCRIPTS |= {name: "\n".join(each) for name, each in blocks("python").items()}


@pytest.mark.parametrize("name", with_studies(SCRIPTS))
def test_script_runs(name, tmp_path, monkeypatch, capsys):
    """In this process, so that the scripts share what has been imported and traced."""
    write_demo(tmp_path / "jaxcredit-demo")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "script.py").write_text(SCRIPTS[name], encoding="utf-8")
    try:
        runpy.run_path("script.py", run_name="__main__")
    finally:
        jax.config.update("jax_enable_x64", False)
    assert re.search(r"\d", capsys.readouterr().out)


def without_code_blocks(page):
    text = completed(name_of(page), page.read_text(encoding="utf-8"))
    return re.sub(r"(?ms)^```.*?^```", "", text)


def anchors(page):
    """Those of its headings, and of the names that the site fills in from their docstrings."""
    text = without_code_blocks(page)
    headings = re.findall(r"(?m)^#+ (.*)", text)
    slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {*slugs, *re.findall(r"(?m)^::: (\S+)", text)}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", without_code_blocks(page)):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
