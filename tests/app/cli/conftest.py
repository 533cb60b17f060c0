import json

import pytest

from torchcp.app.cli.main import main


@pytest.fixture
def run(capsys):
    """Return a function that runs a command which must succeed, and gives its JSON."""

    def command(line):
        status = main([*line.split(), "--json"])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out)

    return command
