"""The generated reference leaves nothing out."""

import re

import pytest

import jaxcredit as jc
from jaxcredit.job.sections import DEFAULTS_SECTIONS, LGD_SECTIONS, SECTIONS, SECTIONS_BY_MODEL, BookSection
from manual import commands, job_file, python_api
from manual.formulas import typeset


@pytest.mark.parametrize("name", [*SECTIONS, *LGD_SECTIONS, "hazard"])
def test_every_job_key_is_described(name):
    keys = job_file.keys((SECTIONS | LGD_SECTIONS | DEFAULTS_SECTIONS)[name])
    assert keys and [key.name for key in keys if not key.meaning] == []


def test_a_new_key_without_a_description_is_found():
    class Wider(BookSection):
        haircuts: list[float] = [0.1]  # noqa: RUF012

    lacking = [key for key in job_file.keys(Wider) if not key.meaning]
    assert lacking == [("haircuts", "array of numbers", "`[0.1]`", "")]


def test_the_job_file_page_has_every_section_and_key():
    parts = dict(re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", job_file.page()))
    by_model = [(name, each) for name, models in SECTIONS_BY_MODEL.items() for each in models.values()]
    for name, section in [*SECTIONS.items(), *by_model]:
        listed = parts[f"`[{name}]`"] + parts["Keys for reading a file"]
        assert set(section.known_keys()) <= set(re.findall(r"(?m)^\| `(\w+)`", listed))
    assert "| `levels` | array of numbers | `[0.99, 0.999]` |" in parts["`[simulation]`"]


@pytest.mark.parametrize("name", commands.commands())
def test_every_command_and_flag_is_described(name):
    command = commands.commands()[name]
    assert command.help
    assert [flag.usage for flag in commands.flags(command.params) if not flag.meaning] == []


def test_every_exported_name_is_shown_once_and_an_alias_points_to_it():
    page = python_api.python_page()
    shown = re.findall(r"(?m)^::: jaxcredit\.(\w+)", page)
    aliases = dict(re.findall(r"(?m)^\| `jaxcredit\.(\w+)` \| \[`jaxcredit\.(\w+)`", page))
    assert sorted([*shown, *aliases]) == sorted(jc.__all__)
    assert aliases["LgdLaw"] == "LgdDistribution"
    kernels = python_api.kernels_page()
    assert "::: jaxcredit.kernels.systematic.calibrate_link" in kernels
    assert "::: jaxcredit.kernels.severity" not in kernels


def test_a_formula_becomes_mathml_and_an_unknown_command_is_refused():
    assert "<mfrac>" in typeset(r'<span class="arithmatex">\(\frac{a}{b} &lt; 1\)</span>')
    with pytest.raises(ValueError, match="fraction cannot be typeset"):
        typeset(r'<div class="arithmatex">\[\fraction{a}{b}\]</div>')
