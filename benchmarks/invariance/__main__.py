"""Check the invariances for every pair of the options' values, on each kind of experiment.

    python -m benchmarks.invariance [STUDY ...] [--seed N] [--quick]

It exits with status 1 if a call neither obeys the invariances nor is refused with its reason.
"""

import argparse
import sys
import time

from benchmarks.common import print_row, require_known
from benchmarks.invariance.search import Search, pairs_of_options, pairs_of_values
from benchmarks.invariance.studies import STUDIES


def main() -> bool:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="one value of each option")
    options = parser.parse_args()
    require_known(options.studies, STUDIES)
    print_row(["study", "calls checked", "calls refused", "faults", "CPU seconds"], header=True)
    faults = []
    clashes = []
    for number, (name, build) in enumerate(STUDIES.items()):
        if name in (options.studies or STUDIES):
            start = time.process_time()
            run = pairs_of_options if options.quick else pairs_of_values
            run(search := Search(build(), clashes), options.seed + number)
            seconds = f"{time.process_time() - start:.1f}"
            print_row([name, search.checked, search.refused, len(search.faults), seconds])
            faults += [f"{name}, {fault}" for fault in search.faults]
    print(*faults, sep="\n")
    return not faults


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
