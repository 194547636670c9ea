"""The whole differential test, as a table by family. It exits with 1 if any answer is wrong."""

import argparse
import sys
from collections import Counter

import jax

from jaxmeta.numerics import route
from tests.differential.cases import Case
from tests.differential.compare import comparisons
from tests.differential.families import FAMILIES

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("families", nargs="*", help="the beginnings of their names; by default all")
parser.add_argument("--seeds", type=int, nargs=2, default=(0, 21), metavar=("FIRST", "END"))
parser.add_argument("--kernels", action="store_true", help="compile each method, as a sweep does")
options = parser.parse_args()
if options.kernels:
    route.DIRECT_CALLS = -1
jax.config.update("jax_enable_x64", True)

total = Counter()
print(f"{'family':26}{'compared':>9}{'wrong':>7}{'failed':>7}")
for family in FAMILIES:
    if options.families and not family.name.startswith(tuple(options.families)):
        continue
    counts = Counter()
    for seed in range(*options.seeds):
        for what, verdict in comparisons(Case.drawn(family, seed)):
            counts[verdict] += 1
            if verdict != "right":
                print(f"  {family.name}, seed {seed}: {what} {verdict}", file=sys.stderr)
    print(f"{family.name:26}{counts.total():9}{counts['wrong']:7}{counts['failed']:7}", flush=True)
    total += counts
    jax.clear_caches()
print(f"{'all':26}{total.total():9}{total['wrong']:7}{total['failed']:7}")
sys.exit(total["wrong"] > 0)
