"""Every example in the manual runs, at a small size, and every link leads somewhere."""

import importlib
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT
from stable_baselines3 import PPO

from attitude_baselines.cli import main
from attitude_baselines.deployment.c_check import find_compiler
from attitude_gym import load_scenario

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]

# Flags that replace those of a documented command, so that it ends in a moment.
SMALL = {
    "compare": {"--episodes": "2"},
    "evaluate": {"--episodes": "2"},
    "grid": {"--episodes": "2"},
    "score": {"--episodes": "2"},
    "sweep": {"--episodes": "10"},
    "tune": {"--seconds": "1"},
    "train": {"--steps": "64", "--envs": "4", "--batch-size": "64", "--validations": "1"},
    "train-estimator": {"--updates": "1", "--episodes": "2"},
}
SMALL_SCRIPTS = {
    "scripts/headline.py": ["--episodes", "2"],
    "scripts/benchmark.py": ["--only", "8 envs", "--rounds", "1"],
}
NOT_RUN_HERE = {
    'pip install ".[train]"': ".ci/run installs the package",
    "make lint": ".ci/run runs it",
    "python scripts/run.py test": ".ci/run runs it",
    "python scripts/stock_baselines.py": "test_stock_baselines.py runs it",
    "make benchmark AGAINST=d7323fa": "a shallow clone lacks that commit",
    "python scripts/benchmark.py --against d7323fa --quick --publish": "it replaces the published figures",
}
TASKS = runpy.run_path(str(ROOT / "scripts/run.py"))["TASKS"]
C_MAIN = """
#include <stdio.h>
int main(void) {
    const float gyro[3] = {0}, vectors[6] = {0, 0, 9.81f, 0, 0.21f, -0.43f};
    const float rolled[4] = {0.9998f, 0.02f, 0, 0};
    float torque[3];
    start();
    int status = control(gyro, vectors, rolled, PILOT_DT, 1, torque);
    printf("%d %g", status, torque[0]);
    return 0;
}
"""


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def code_blocks(page):
    """Each block's language and text, in order."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_command(words):
    command, *arguments = words
    for flag, value in SMALL.get(command, {}).items():
        if flag in arguments:
            arguments[arguments.index(flag) + 1] = value
        elif "--resume" not in arguments:
            arguments += [flag, value]
    for name in arguments:
        if re.fullmatch(r"seed\d\.zip", name):  # these stand for the reader's own agents
            PPO("MlpPolicy", "attitude_gym:AttitudeTracking-v0").save(name)
    assert main([command, *arguments]) == 0, words


def run_script(name, arguments, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    monkeypatch.setattr(sys, "argv", [name, *arguments, *SMALL_SCRIPTS[name]])
    runpy.run_path(str(ROOT / name), run_name="__main__")


def run_shell_block(text, monkeypatch):
    for line in text.replace("\\\n", " ").splitlines():
        program, *words = shlex.split(line, comments=True) or [""]
        if not program or " ".join([program, *words]) in NOT_RUN_HERE:
            continue
        if program == "attitude-gym":
            run_command(words)
        elif program == "make" or words[0] == "scripts/run.py":
            task = words[0] if program == "make" else words[1]
            run_shell_block("\n".join(TASKS[task].commands), monkeypatch)
        else:
            assert program == "python", line
            run_script(words[0], words[1:], monkeypatch)


def run_c_block(text):
    """Build it with what the page has exported, and ask a level body at rest to roll."""
    Path("example.c").write_text(text + C_MAIN, encoding="utf-8")
    flags = "-std=c99 -Wall -Werror example.c pilot.c -o example -lm"
    subprocess.run([*find_compiler(), *flags.split()], check=True)
    status, roll_torque = subprocess.check_output([Path("example").resolve()], text=True).split()
    assert int(status) == 0 and float(roll_torque) > 0


def run_python_block(text, names):
    text = re.sub(r"\.learn\([\d_]+", ".learn(1_000", text)
    text = re.sub(r"\bepisodes=\d+", "episodes=2", text)
    exec(text, names)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page)], ids=name_of)
def test_the_examples_run(page, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(Path.cwd()), *sys.path])
    names = {"__name__": "__main__"}
    for language, text in code_blocks(page):
        file_name = re.match(r"# (\S+\.(py|toml))\n", text)
        if file_name:
            Path(file_name[1]).write_text(text, encoding="utf-8")
            importlib.invalidate_caches()
        if language == "python":
            run_python_block(text, names)
        elif language == "toml":
            Path("example.toml").write_text(text, encoding="utf-8")
            assert load_scenario("example.toml").steps > 0
        elif language == "sh":
            run_shell_block(text, monkeypatch)
        elif language == "c":
            run_c_block(text)
        else:
            assert text.strip() in NOT_RUN_HERE, f"nothing runs this block of {language}"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_notebook_is_the_tutorials_page():
    jupytext = pytest.importorskip("jupytext")
    page, notebook = (jupytext.read(ROOT / "docs" / name) for name in ("tutorial.md", "tutorial.ipynb"))
    assert [cell.source for cell in notebook.cells] == [cell.source for cell in page.cells], "make notebook"
