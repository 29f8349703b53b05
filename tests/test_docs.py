import re
import shlex
from pathlib import Path

import pytest
from helpers import ROOT

from attitude_baselines import compare
from attitude_baselines.cli import main
from attitude_gym import load_scenario

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_snippets_run(page, capsys):
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("attitude-gym export"):  # a snippet opens what it writes
            assert main([*shlex.split(line, comments=True)[1:], "--no-check"]) == 0
    capsys.readouterr()
    names = {}
    for block in blocks(page, "python"):
        exec(re.sub(r"\b\d_000_000\b", "8_000", block), names)  # training is shortened
    assert capsys.readouterr().out
    if "results" in names:
        assert all(row["failures"]["count"] == 0 for row in names["results"]["rows"])


def test_the_example_controller_tracks():
    Path("my_file.py").write_text(blocks(ROOT / "docs/models.md", "python")[0], encoding="utf-8")
    (row,) = compare(["my_file.py:pd"], load_scenario("random", duration=10), 4)["rows"]
    assert row["failures"]["count"] == 0


def test_scenario_examples_load():
    examples = [block for page in PAGES for block in blocks(page, "toml")]
    assert examples
    for text in examples:
        Path("example.toml").write_text(text, encoding="utf-8")
        assert load_scenario("example.toml").name == "example"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
