"""One plain regression as a whole process: the yardstick for every speed figure.

Usage: python benchmarks/baselines.py mllib|statsmodels TABLE FAMILY TREATMENT OUTCOME A,B,C
       python benchmarks/baselines.py pyfixest TABLE FAMILY TREATMENT OUTCOME A,B,C EFFECT,EFFECT CLUSTER
The confounders must be numeric. Prints the treatment's coefficient.
"""

import sys


def mllib_effect(spark, path: str, family: str, treatment: str, outcome: str, confounders: list[str]) -> float:
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.regression import LinearRegression

    assembler = VectorAssembler(inputCols=[treatment, *confounders], outputCol="features")
    kind = {"linear": LinearRegression, "logit": LogisticRegression}[family]
    model = kind(labelCol=outcome).fit(assembler.transform(spark.read.parquet(path)))
    return float(model.coefficients[0])


def mllib(path: str, family: str, treatment: str, outcome: str, confounders: list[str]) -> float:
    from pyspark.sql import SparkSession

    spark = SparkSession.builder.config("spark.ui.enabled", "false").getOrCreate()
    effect = mllib_effect(spark, path, family, treatment, outcome, confounders)
    spark.stop()
    return effect


def statsmodels(path: str, family: str, treatment: str, outcome: str, confounders: list[str]) -> float:
    import pandas as pd
    import statsmodels.api as sm

    table = pd.read_csv(path) if path.endswith(".csv") else pd.read_parquet(path)
    model = {"linear": sm.OLS, "logit": sm.Logit}[family](
        table[outcome], sm.add_constant(table[[treatment, *confounders]])
    )
    fit = model.fit(disp=0)
    return float(fit.params[treatment])


def pyfixest(
    path: str, family: str, treatment: str, outcome: str, confounders: list[str], effects: list[str], cluster: list[str]
) -> float:
    import pandas as pd
    from pyfixest import feols, fepois

    table = pd.read_parquet(path, columns=list({treatment, outcome, *confounders, *effects, *cluster}))
    formula = f"{outcome} ~ {' + '.join([treatment, *confounders])} | {' + '.join(effects)}"
    fit = {"linear": feols, "poisson": fepois}[family]
    return float(
        fit(formula, table, vcov={"CRV1": cluster[0]} if cluster else "hetero", fixef_rm="none").coef()[treatment]
    )


if __name__ == "__main__":
    kind, path, family, treatment, outcome, *lists = sys.argv[1:]
    fit = {"mllib": mllib, "statsmodels": statsmodels, "pyfixest": pyfixest}[kind]
    print(fit(path, family, treatment, outcome, *(list(filter(None, names.split(","))) for names in lists)))
