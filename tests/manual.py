"""Runs a page of the manual. Its blocks marked `python` share one namespace."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from jaxfilt.cli import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(text):
    return re.findall(r"^```(python|console)\n(.*?)^```", text, re.M | re.S)


def run_examples(blocks, name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    namespace = {}
    for language, text in blocks:
        if language == "console":
            for command in re.findall(r"^\$ jaxfilt (.*)", text.replace("\\\n", ""), re.M):
                with pytest.raises(SystemExit) as stopped:
                    run(shlex.split(command))
                assert stopped.value.code == 0, command
        elif saved := re.match(r"# (\w+)\.py\n", text):
            Path(f"{saved[1]}.py").write_text(text, "utf-8")
            sys.modules.pop(saved[1], None)  # another edition of the page may have left its own
        else:
            exec(compile(text, name, "exec"), namespace)
