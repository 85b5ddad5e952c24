import re

import pytest

from jaxfilt.cli import run

PROGRESS = r"(?m)^\w+: [\d,]+ of [\d,]+\n"  # shown only if the machine is slow


@pytest.fixture
def jaxfilt(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, and returns its exit status and standard error."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        with pytest.raises(SystemExit) as stopped:
            run(list(map(str, arguments)))
        return stopped.value.code, re.sub(PROGRESS, "", capsys.readouterr().err)

    return command
