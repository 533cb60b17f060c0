import subprocess
import sys

ASK = """
import contextlib, sys
from torchcp.app.cli.main import main

for command in ("", "cluster", "index", "search", "evaluate", "embed", "review", "ask"):
    with contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
sys.exit(", ".join({"torch", "numpy", "matplotlib"} & set(sys.modules)) or 0)
"""


def test_help_loads_no_torch():
    run = subprocess.run([sys.executable, "-c", ASK], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("usage: torchcp") == 8
