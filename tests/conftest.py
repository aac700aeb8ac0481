import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which are not part of the repository."""
    folder = os.environ.get("POPOPT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("POPOPT_DATA does not name the folder of public data sets")
    return Path(folder).resolve()


@pytest.fixture
def town(tmp_path):
    from popopt.examples import write_example

    write_example("town", tmp_path / "town")
    return tmp_path / "town"


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run a command in this process. Returns its exit code and all that it printed."""
    from popopt.cli import main

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["popopt", *map(str, arguments)])
        monkeypatch.setattr("signal.signal", lambda *_: None)
        with pytest.raises(SystemExit) as exit:
            main()
        printed = capsys.readouterr()
        return exit.value.code, printed.out + printed.err

    return run
