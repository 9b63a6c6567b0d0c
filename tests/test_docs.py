"""The manual's examples run, its links lead somewhere, and it covers the public names."""

import dataclasses
import re

import matplotlib.pyplot as plt
import pytest
from helpers import DATA

import pp_discrete_opf as ppd
from pp_discrete_opf import plotting
from pp_discrete_opf.options import Options
from pp_discrete_opf.tables.schema import SCHEMAS

ROOT = DATA.parent.parent
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}


@pytest.mark.parametrize("name", [name for name, text in TEXTS.items() if "```python" in text])
def test_examples_run_and_print_what_the_page_shows(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {}
    for code, shown in re.findall(
        r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", TEXTS[name], re.S
    ):
        exec(compile(code, name, "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
    plt.close("all")


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", TEXTS[name]):
        path = PAGES[name].parent / (target or name)
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert heading in [
                re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
            ]


def test_every_public_name_option_and_column_is_in_the_manual():
    names = [
        *ppd.__all__,
        *plotting.__all__,
        *(field.name for field in dataclasses.fields(Options)),
    ]
    names += [column for schema in SCHEMAS for column in (*schema.dtypes, *schema.result_columns)]
    manual = "".join(TEXTS.values())
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []
    for module in (ppd, plotting, ppd.networks):
        assert all(getattr(module, name).__doc__ for name in module.__all__)
