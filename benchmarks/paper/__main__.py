"""Rerun the experiments and rewrite docs/experiments.md: python -m benchmarks.paper [EXPERIMENT ...]"""

import sys
import time

from benchmarks import data, markdown
from benchmarks.paper import methods, noise, optimum, page, scaling, updates
from benchmarks.paper.studies import planted

EXPERIMENTS = {"methods": methods, "optimum": optimum, "noise": noise, "scaling": scaling, "updates": updates}
SYNTHETIC = ("optimum", "scaling")  # these need no table from outside

if unknown := set(sys.argv[1:]) - set(EXPERIMENTS):
    raise SystemExit(f"Unknown experiment {min(unknown)!r}. Choose from {', '.join(EXPERIMENTS)}.")
names = sys.argv[1:] or list(EXPERIMENTS)
if not all([data.data_file("german_credit.csv"), data.data_file("stackoverflow.csv")]):
    names = [name for name in names if name in SYNTHETIC]
for method in ("auto", "clustered"):  # imports are not part of any timing
    planted(100, 20, seed=0).run(method=method)
for name in names:
    started = time.perf_counter()
    EXPERIMENTS[name].main()
    print(f"{name}: {time.perf_counter() - started:.0f} s", file=sys.stderr)
page.rewrite("machine", f"Measured on {markdown.machine()}.")
