"""Tiny problems with their optimum by brute force. A threshold just within reach makes a false bound likeliest."""

import time

import numpy as np
import pyarrow as pa
from references import lowered
from scipy.stats import norm
from tiny_models import awkward_cells, deletions, likelihood_fits, linear_fits, weighted_means

from subcure_spark import InputError, Query, Target
from subcure_spark.engine.local import LocalTable
from subcure_spark.pipeline.fitting import prepare
from subcure_spark.spec.options import Options

MOST = 4
ADJUSTED = [
    {"confounders": ["g"]},
    {"confounders": ["x", "g"]},
    {"confounders": ["x", "rare"]},
    {"confounders": ["h"]},
    {"fixed_effects": ["g"]},
    {"fixed_effects": ["g"], "confounders": ["x"]},
    {"fixed_effects": ["g", "h"]},
]
WHOLE = {"fixed_effects": ["unit"]}, {"fixed_effects": ["unit", "h"], "confounders": ["x"]}
DOSES = [{"treatment": "dose", "continuous": True, **model} for model in ADJUSTED[1::4]]


def _small_limits(in_passes):
    """With four coded levels, some levels are whole."""
    return lowered(coded_levels=4, **{"sample_cells": 8, "block_rows": 40} if in_passes else {})


def problem_of(frame, copies, query, target, in_passes=False, **options):
    data = pa.Table.from_pandas(frame.loc[frame.index.repeat(copies)], preserve_index=False)
    with _small_limits(in_passes):
        return prepare(LocalTable(data), query, target, Options(**options), time.monotonic()).settled()


def _effects(frame, query, kept, estimator=None):
    if estimator or query.family != "linear":
        return (weighted_means if estimator else likelihood_fits)(frame, query, kept)
    return linear_fits(frame, query, kept)[0]


def table_of(seed, model, cells, copies):
    (frame, counts), model = awkward_cells(seed, cells, copies), dict(model)
    if family := model.get("family"):
        frame["w"] = frame.w.clip(0.3, 3)
        frame["y"] = np.random.default_rng(seed).permutation(np.arange(cells) % (2 if family == "logit" else 4)) * 1.0
    if model.pop("nested", False):
        frame["g"] = np.array(list("abc"))[frame.unit % 3]
    return frame, counts, Query(model.pop("treatment", "t"), "y", weights="w", **model)


def cases(seeds, models, copies, cells=12, in_passes=False, **options):
    for seed in seeds:
        frame, counts, query = table_of(seed, models[seed % len(models)], cells, copies[seed % len(copies)])
        side, kept = (
            (-1) ** (seed // 2),
            [deletions(frame, counts, size, options.get("unit")) for size in range(MOST + 1)],
        )
        effects = [side * _effects(frame, query, each, options.get("estimator")) for each in kept]
        lowest = np.fmin.accumulate([np.fmin.reduce(each, initial=np.inf) for each in effects])
        threshold = lowest[2 + seed % (MOST - 1)]
        if query.instruments and seed % 3 == 0:  # one that a weak first stage jumps over
            threshold = max(threshold, lowest[0] - 30)
        if np.isfinite(lowest[0]) and threshold < lowest[0] - 1e-5:
            target = Target.at_most(threshold + 1e-7) if side > 0 else Target.at_least(-threshold - 1e-7)
            try:
                problem = problem_of(frame, counts, query, target, in_passes, **options)
            except InputError:
                continue
            yield problem, int((lowest <= threshold + 1e-7).argmax())


def significance_cases(seeds, models, cells=10, **options):
    """The level of the test is chosen so that some size just loses significance, or just reverses it."""
    for seed in seeds:
        model = {"errors": ["hc1", "hc0", "classical"][seed // 5 % 3], "test": "normal", **models[seed % len(models)]}
        frame, counts, query = table_of(seed, model, cells, [3, 10, 30, 60][seed % 4])
        effect, error = (values[0] for values in linear_fits(frame, query, counts[None] * 1.0))
        if not error > 1e-6:
            continue
        reverses = seed % 7 < 2
        frame["y"] -= frame.t * (effect - error * (0.05 if reverses else 3))
        fits = [
            linear_fits(frame, query, deletions(frame, counts, size, options.get("unit"))) for size in range(MOST + 1)
        ]
        lowest = np.fmin.accumulate([np.fmin.reduce(effects / np.maximum(errors, 1e-9)) for effects, errors in fits])
        critical = lowest[2 + seed % (MOST - 1)] + 1e-6
        if 0.01 < abs(critical) < 2.99 and (critical < 0) == reverses:
            target = (Target.reverse if reverses else Target.lose_significance)(2 * norm.sf(abs(critical)))
            yield problem_of(frame, counts, query, target, **options), int((lowest <= critical).argmax())


def remembered(source):
    """Cases are made when they are first needed, and only once."""
    made = []

    def replay():
        yield from made
        for case in source:
            made.append(case)
            yield case

    return replay
