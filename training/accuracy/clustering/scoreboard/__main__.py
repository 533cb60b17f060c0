"""The estimator's ARI on 64 sets under seven kinds of supervision, beside that of any commit.

    python -m training.accuracy.clustering.scoreboard [COMMIT] [--groups shapes] [--kinds 1-label]

The group "check" is for checking a finished change, and never for tuning one.
"""

import argparse
import os

from training.accuracy.clustering.scoreboard.cells import COUNTS, GROUPS, KINDS, cells
from training.accuracy.clustering.scoreboard.peers import print_peers
from training.accuracy.clustering.scoreboard.runs import score
from training.accuracy.clustering.scoreboard.tables import print_board, print_sets


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", help="what to compare the working tree with")
    for name, choices in (("groups", GROUPS), ("kinds", KINDS), ("counts", COUNTS)):
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=list(choices))
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    parser.add_argument("--sets", action="store_true", help="print every set's ARI too")
    parser.add_argument("--peers", action="store_true", help="run scikit-learn's methods too")
    options = parser.parse_args()
    work = cells(options.groups, options.kinds, options.counts), options.draws, options.jobs
    old = score(options.commit, *work) if options.commit else None
    print_board(new := score(None, *work), old)
    if options.sets:
        print_sets(new)
    if options.peers:
        print_peers(options.groups, options.draws)


if __name__ == "__main__":
    main()
