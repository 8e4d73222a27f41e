#!/usr/bin/env bash
# Runs the DAG with `airflow dags test`, then checks what it published. Start it with `make test-airflow`.
set -euo pipefail
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir "$scratch/dags"
cp jobs/airflow_dag.py "$scratch/dags"

export SUBCURE_HOME=$PWD AIRFLOW_HOME=$scratch AIRFLOW__CORE__LOAD_EXAMPLES=false
export AIRFLOW_CONN_SPARK_DEFAULT='{"conn_type": "spark", "host": "local[2]"}'
.venv-airflow/bin/airflow db migrate >"$scratch/migration.log"
.venv-airflow/bin/airflow dags test subcure_audit --conf "{\"out\": \"$scratch/out\"}"
python -c "from benchmarks.checkout import *; synthetic_checkout(rows=20_000).to_parquet('$scratch/checkout.parquet')"
printf '%s\n' 'formula = "revenue ~ page * past_revenue"' 'treatment = "page"' 'treated = "wallet"' 'control = "old"' \
    'effect = "lift"' 'unit = "user"' >"$scratch/one.toml"
grep -v ^fail- conf/experiment.toml >"$scratch/several.toml"
for name in one several; do
    .venv-airflow/bin/airflow dags test subcure_audit --conf \
        "{\"input\": \"$scratch/checkout.parquet\", \"config\": \"$scratch/$name.toml\", \"out\": \"$scratch/$name\"}"
done
printf '%s\n' 'treatment = "page"' 'treated = "wallet"' 'outcome = "revenue"' 'fail-if-fragile = "50%"' >"$scratch/gated.toml"
if .venv-airflow/bin/airflow dags test subcure_audit --conf \
    "{\"input\": \"$scratch/checkout.parquet\", \"config\": \"$scratch/gated.toml\", \"out\": \"$scratch/gated\"}" \
    >"$scratch/gated.log" 2>&1; then
    echo "A tripped gate did not fail the run" && exit 1
fi
grep -q "AirflowFailException.*The claim is fragile" "$scratch/gated.log"
grep -q "spark.yarn.maxAppAttempts=1" "$scratch/gated.log"

python - "$scratch/out" <<'PYTHON'
import json, pathlib, sys
import pandas as pd

out = pathlib.Path(sys.argv[1])
(file,) = out.glob("*/result/result.json")
result, kept = json.loads(file.read_text()), pd.read_parquet(file.parents[1] / "kept")
assert (result["status"], result["engine"]) == ("reached", "spark")
assert len(kept) == result["rows"] - result["removed"]
assert list(pd.read_parquet(out / "history").removed) == [result["removed"]]
(file,) = out.parent.glob("one/*/result/result.json")
by_user = json.loads(file.read_text())
assert by_user["units"]["removed"] and len(pd.read_parquet(file.parents[1] / "kept")) == 20_000 - by_user["removed"]
assert len(pd.read_parquet(out.parent / "several/history")) == 4 and not list(out.parent.glob("several/*/kept"))
assert len(pd.read_parquet(out.parent / "gated/history")) == 1 and not list(out.parent.glob("gated/*/kept"))
print(f"The DAG published {len(kept):,} rows, without {result['removed']:,}.")
PYTHON
