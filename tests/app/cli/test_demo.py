import json

from torchcp.app.cli.main import main


def test_pairs_help_and_retrieval_beats_chance(capsys):
    assert main(["demo", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["ari"]["with_pairs"] > result["ari"]["without_pairs"] + 0.05
    assert min(result["map"].values()) > 0.8

    assert main(["demo"]) == 0
    assert f"ARI {result['ari']['with_pairs']:.3f}" in capsys.readouterr().out
