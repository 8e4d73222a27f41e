"""Reference fits in 100-digit decimals, on the stored float64 values exactly, and tables that need them."""

from decimal import Decimal, localcontext

import numpy as np
import pandas as pd

from subcure_spark import Query


def _decimals(values):
    return np.array([Decimal(float(value)) for value in values], object)


def _residual(column, axes):
    for axis in axes:
        column = column - axis * (axis @ column)
    return column


def _orthonormal(frame, query):
    columns = [np.ones(len(frame))]
    for name in query.confounders:
        values = frame[name]
        columns += [values] if values.dtype.kind in "iuf" else list(pd.get_dummies(values).to_numpy(float).T)
    axes = []
    for column in map(_decimals, columns):
        left = _residual(column, axes)
        if left @ left > Decimal("1e-150") * (column @ column):
            axes.append(left / (left @ left).sqrt())
    return axes


def _solve(matrix, vector):
    rows = [np.append(row, value) for row, value in zip(matrix, vector, strict=True)]
    for i in range(len(rows)):
        pivot = rows[i] / rows[i][i]
        rows = [pivot if j == i else row - row[i] * pivot for j, row in enumerate(rows)]
    return np.array([row[-1] for row in rows], object)


def _ols(t, y, axes):
    u, y = _residual(t, axes), _residual(y, axes)
    effect = (u @ y) / (u @ u)
    scores = u * (y - effect * u) / (u @ u)
    return effect, (scores @ scores * len(y) / (len(y) - len(axes) - 1)).sqrt()


def _ipw(t, y, axes):
    z, side = np.array(axes, object).T, 2 * t - 1

    def misses(theta):
        odds = np.array([max(min(-value, Decimal(500)), Decimal(-500)).exp() for value in side * (z @ theta)], object)
        return odds / (1 + odds), 1 + odds

    theta = z[0] * 0
    for _ in range(250):
        miss, weight = misses(theta)
        gradient, hessian = (side * miss) @ z, (z.T * (miss / weight)) @ z
        if gradient @ gradient < Decimal("1e-70"):
            break
        step = _solve(hessian, gradient)
        while np.prod(misses(theta + step)[1]) > np.prod(weight):
            step = step / 2
        theta = theta + step
    else:
        raise ArithmeticError("the arms are separated")
    shares = [weight * arm / (weight @ arm) for arm in (t, 1 - t)]
    means = [share @ y for share in shares]
    own = shares[0] * (y - means[0]) - shares[1] * (y - means[1])
    scores = own - (z @ _solve(hessian, (own * side * miss) @ z)) * side * miss
    return means[0] - means[1], (scores @ scores).sqrt()


def precise_fit(frame, query, estimator="ols"):
    with localcontext() as context:
        context.prec = 100
        t, y = (_decimals(frame[name]) for name in (query.treatment, query.outcome))
        effect, error = {"ols": _ols, "ipw": _ipw}[estimator](t, y, _orthonormal(frame, query))
    return float(effect), float(error)


def assert_precise(result, frame, query, estimator="ols"):
    """Effects and errors, before and after, agree to a thousandth of a standard error."""
    for when, rows in {"before": frame, "after": result.kept_rows}.items():
        effect, error = precise_fit(rows, query, estimator)
        found = getattr(result, f"ate_{when}"), getattr(result, f"se_{when}")
        assert np.allclose(found, (effect, error), rtol=0, atol=1e-3 * error), (when, found, effect, error)


def hostile_table(seed, rows=120):
    """Confounders that are shifted, scaled and nearly collinear, with missing-value codes planted in some rows."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 5))
    causes, group = rng.normal(size=(count, rows)), rng.integers(0, 3, rows)
    t = (causes.sum(axis=0) / 3 + rng.logistic(size=rows) > 0).astype(int)
    frame = pd.DataFrame({"t": t, "y": 0.5 * t + causes.sum(axis=0) + rng.normal(size=rows)})
    common = [causes[0], group - 1.0][int(rng.random() < 0.25)]
    for i, cause in enumerate(causes):
        closeness = 10.0 ** -rng.integers(0, 9) if i or common is not causes[0] else 1.0
        shift = rng.choice([0, 1, 1e3, 1e9]) * closeness
        frame[f"x{i}"] = (common + closeness * cause + shift) * 10.0 ** rng.integers(-8, 9)
    for _ in range(rng.integers(0, 3)):
        columns = rng.choice(frame.columns[1:], rng.integers(1, 3), replace=False)
        frame.loc[rng.choice(rows, rng.choice([1, 1, 4])), columns] = rng.choice([-999, 99_999_999, 999_999_999_999])
    frame["g"] = np.array(list("abc"))[group]
    return frame, Query("t", "y", [f"x{i}" for i in range(count)] + ["g"] * int(rng.random() < 0.6))
