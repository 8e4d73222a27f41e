"""Every model, target and kind of deletion in memory, beside one plain fit by statsmodels or pyfixest.

Usage: python -m benchmarks.sweep [command] [ROWS ...] [NAME-GLOB ...]
It counts CPU seconds. With `command`, both are whole processes that read a file. Exits 1 if a ratio is above its limit.
"""

import time
from dataclasses import replace

from subcure_spark.engine.session import use_one_blas_thread

use_one_blas_thread()

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from fnmatch import fnmatch
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import markdown
from subcure_spark import Query, Result, repair, repair_many
from subcure_spark.spec.fields import flag

LIMITS = {5_000: 150, 50_000: 100, 500_000: 20}
TRAITS = ["age", "income", "tenure", "region"]
TAGS = [f"tag{i}" for i in range(12)]


@cache
def customers(rows: int) -> pd.DataFrame:
    """Eight months of each customer. An offer goes more often to the rich, and a policy starts in waves."""
    random, (customer, month) = np.random.default_rng(rows), np.divmod(np.arange(rows), 8)
    age, income, tenure = random.integers(18, 80, rows), random.lognormal(0, 0.5, rows), random.exponential(3, rows)
    region, nudge, noise = random.integers(6, size=rows), random.integers(2, size=rows), random.standard_t(6, (3, rows))
    offer = (0.4 * income + 0.9 * nudge + random.normal(size=rows) > 0.9) * 1
    level, wave = 0.16 * offer + 0.3 * income + age / 200 - 0.8, random.choice([0, 3, 5, 7], rows)[customer]
    policy = ((wave > 0) & (month + 1 >= wave)) * 1
    columns = {"id": np.arange(rows), "customer": customer, "month": month + 1, "wave": wave, "policy": policy}
    columns |= {"age": age, "income": income, "tenure": tenure, "region": np.array(list("NESWCI"))[region]}
    columns |= {"offer": offer, "nudge": nudge, "score": level + noise[0], "mood": level + noise[1]}
    columns |= {"sales": 0.2 * policy + month / 20 + noise[2], "big": level + offer + noise[0]}
    columns |= {"bought": (level + random.logistic(size=rows) / 2 > 0) * 1, "orders": random.poisson(np.exp(level))}
    columns |= {"spend": np.exp(level + random.normal(0, 0.7, rows)), "visits": 1 + random.poisson(3, rows)}
    columns |= {"shop": random.integers(80, size=rows), "weight": random.uniform(0.5, 2, rows)}
    return pd.DataFrame(columns | {tag: random.integers(3 + 4 * i, size=rows) for i, tag in enumerate(TAGS)})


PLAIN = {"treatment": "offer", "outcome": "score", "confounders": TRAITS}
MODELS = {
    "ols": PLAIN,
    "2sls": PLAIN | {"instruments": ["nudge"], "outcome": "big"},
    "ratio": PLAIN | {"outcome": "spend", "denominator": "visits", "effect": "lift"},
    "logit": PLAIN | {"outcome": "bought", "family": "logit"},
    "probit": PLAIN | {"outcome": "bought", "family": "probit"},
    "poisson": PLAIN | {"outcome": "orders", "family": "poisson"},
    "ipw": PLAIN | {"estimator": "ipw"},
    "aipw": PLAIN | {"estimator": "aipw"},
    "did2s": {"treatment": "policy", "outcome": "sales", "fixed_effects": ["customer", "month"], "estimator": "did2s"},
}
CS = {"treatment": "wave", "outcome": "sales", "period": "month", "estimator": "callaway-santanna", "unit": "customer"}
LOSE, GROUP = {"goal": "lose-significance"}, {"mode": "pattern", "pattern_columns": TAGS}
ASKED = {"flip": {}, "lose": LOSE, "units": {"unit": "customer"}, "group": GROUP | LOSE, "edit": {"mode": "edit"}}
LINES = {f"{model}-{name}": MODELS[model] | ASKED[name] for model in MODELS for name in ASKED}
del LINES["did2s-edit"]
LINES |= {"cs-flip": CS, "cs-lose": CS | LOSE, "cs-adjusted": CS | {"confounders": ["income"]}}
LINES |= {
    "ols-reverse": PLAIN | {"goal": "reverse"},
    "ols-range": PLAIN | {"target": 0.05, "epsilon": 0.001},
    "ols-strong": PLAIN | {"outcome": "big"},
    "ols-unreachable": PLAIN | {"at_least": 50},
    "ols-weights": PLAIN | {"weights": "weight"},
    "ols-hc3": PLAIN | LOSE | {"errors": "hc3"},
    "ols-clusters": PLAIN | LOSE | {"cluster_by": ["shop", "customer"]},
    "ols-effects": PLAIN | {"fixed_effects": ["shop", "month"]},
    "ols-union": PLAIN | GROUP | LOSE | {"max_groups": 3},
    "ols-joint": PLAIN | {"jointly": True},
    "lift-adjusted": PLAIN | {"outcome": "spend", "effect": "lift"},
    "lift-capped": PLAIN | {"outcome": "spend", "effect": "lift", "cap": "99%"},
    "quantile": {"treatment": "offer", "outcome": "spend", "quantile": 0.9},
    "poisson-effects": MODELS["poisson"] | {"fixed_effects": ["shop"]},
    "logit-unreachable": MODELS["logit"] | {"at_most": -50},
    "ipw-trimmed": MODELS["ipw"] | {"trim": 0.4},
}


def plain_fit(line: dict, table: pd.DataFrame) -> object:
    if line.get("estimator") in ("ipw", "aipw"):
        line = {"outcome": line["treatment"], "family": "logit", "treatment": "1", "confounders": TRAITS}
    elif "period" in line:
        line = MODELS["did2s"]
    formula = f"{line['outcome']} ~ {' + '.join([line['treatment'], *line.get('confounders', [])])}"
    if "fixed_effects" in line or "instruments" in line:
        import pyfixest

        if "instruments" in line:
            return pyfixest.feols(formula.replace("offer + ", "") + " | offer ~ nudge", table, "hetero").se()
        fit = pyfixest.fepois if "family" in line else pyfixest.feols
        return fit(f"{formula} | {' + '.join(line['fixed_effects'])}", table, "hetero").se()
    import statsmodels.formula.api as smf

    return getattr(smf, line.get("family", "ols"))(formula, table).fit(cov_type="HC1", disp=0).bse


def audit(line: dict, table: pd.DataFrame) -> Result:
    query = Query(**{key: value for key, value in line.items() if key in Query.__dataclass_fields__})
    options = {key: value for key, value in line.items() if key not in Query.__dataclass_fields__}
    if "jointly" in options:
        return repair_many(
            table, {"a": {}, "b": {"query": replace(query, outcome="mood")}}, query=query, id="id", **options
        )["a"]
    return repair(table, query, id="id", **options)


def timed(work: Callable[[], object]) -> tuple[float, object]:
    def spent() -> float:
        return time.process_time() + sum(os.times()[2:4])

    before, result = spent(), work()
    return spent() - before, result


def in_python(line: dict, table: pd.DataFrame) -> tuple[float, float, list]:
    plain_fit(line, table)
    theirs = timed(lambda: [plain_fit(line, table) for _ in range(5)])[0] / 5
    ours, result = timed(partial(audit, line, table))
    sizes = result.units or result.to_dict()
    return ours, theirs, [result.status, sizes["removed"], sizes["lower_bound"] or ""]


def by_command(line: dict, table: pd.DataFrame) -> tuple[float, float, list]:
    flags = [f"{flag(key)}={','.join(value) if isinstance(value, list) else value}" for key, value in line.items()]
    with tempfile.TemporaryDirectory() as folder:
        table.to_parquet(file := Path(folder, "table.parquet"))
        fitting = f"from benchmarks.sweep import *; plain_fit({line!r}, pd.read_parquet({str(file)!r}))"
        theirs = timed(partial(subprocess.run, [sys.executable, "-Wignore", "-c", fitting], check=True))[0]
        command = [sys.executable, "-m", "subcure_spark", "repair", file, "--id=id", "--engine=local", *flags]
        ours, ended = timed(partial(subprocess.run, command, capture_output=True))
    return ours, theirs, [f"exit {ended.returncode}", "", ""]


def main(*words: str) -> int:
    warnings.simplefilter("ignore")
    measure, sizes = by_command if "command" in words else in_python, [int(word) for word in words if word.isdigit()]
    globs = [word for word in words if word != "command" and not word.isdigit()] or ["*"]
    names = [name for name in LINES if any(fnmatch(name, glob) for glob in globs)]
    audit(MODELS["ipw"], customers(400))  # so that no line pays for the imports
    rows = []
    for size in sizes or LIMITS:
        for name in (name for name in names if measure is in_python or "jointly" not in LINES[name]):
            ours, theirs, found = measure(LINES[name], customers(size))
            rows.append([name, size, *found, ours, theirs, ours / theirs, LIMITS[size]])
            print(*(f"{cell:.3g}" if isinstance(cell, float) else cell for cell in rows[-1]), sep="\t", file=sys.stderr)
    print(markdown.table(["Audit", "Rows", "Status", "Size", "Bound", "Seconds", "The fit's", "Ratio", "Limit"], rows))
    seconds = {(name, size): ours for name, size, *_, ours, _, _, _ in rows}
    edits = [
        own / seconds.get((name.replace("edit", "flip"), size), own)
        for (name, size), own in seconds.items()
        if "edit" in name
    ]
    print(f"\nAn audit by edits takes up to {max(edits, default=0):.2f} of the time of the same one by deletions.")
    return int(any(ratio > limit for *_, ratio, limit in rows) or max(edits, default=0) > 1)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
