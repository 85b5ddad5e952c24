import pytest

from jaxfilt.cli import run


@pytest.fixture
def jaxfilt(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, and returns its exit status and standard error."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        with pytest.raises(SystemExit) as stopped:
            run(list(map(str, arguments)))
        return stopped.value.code, capsys.readouterr().err

    return command
