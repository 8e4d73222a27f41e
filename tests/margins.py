"""A made-up experiment, and mean predictions with their delta-method errors, from statsmodels' fits."""

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from scipy import stats


def experiment(rows=600, seed=0, users=None, lift=0.3):
    """Visits of users, who are randomised to three arms. `t` marks the arm b."""
    rng, users = np.random.default_rng(seed), users or rows // 4
    user = rng.integers(0, users, rows)
    arm, taste = rng.permutation(np.resize(list("abbac"), users))[user], rng.normal(0, 0.4, users)[user]
    t, sessions = (arm == "b") * 1, rng.poisson(2 + 0.2 * (arm == "b"))
    frame = pd.DataFrame({"id": np.arange(rows), "user": user, "arm": arm, "t": t, "sessions": sessions})
    frame["past"], frame["day"] = np.exp(taste + rng.normal(1, 0.2, rows)), rng.integers(0, 5, rows)
    frame["y"] = (0.2 + sessions) * np.exp(taste + rng.normal(0, 0.4, rows)) * (1 + lift * t)
    frame["w"], frame["dose"] = rng.lognormal(0, 0.5, rows), t + rng.gamma(3, 1, rows)
    return frame.assign(group=rng.choice(list("xyz"), rows))


def slopes(function, at):
    steps = np.diag(1e-6 * (np.abs(at) + 0.1))
    return np.array([(function(at + step) - function(at - step)) / (2 * step.sum()) for step in steps])


def margins(frame, terms, query, arms=None, family=None, offset=None):
    """`arms` are the columns' values when all rows are treated, and when none is. A dose has none."""
    x = patsy.dmatrix(terms, frame)
    dose = None if arms else query.treatment
    settings = arms or [{dose: frame[dose] + step} for step in (1e-4, -1e-4)]
    designs = [np.asarray(patsy.build_design_matrices([x.design_info], frame.assign(**s))[0]) for s in settings]
    w = frame[query.weights].to_numpy() if query.weights else np.ones(len(frame))
    family, offset = family or sm.families.Gaussian(), np.zeros(len(frame)) if offset is None else np.asarray(offset)
    outcomes = [frame[name].to_numpy(float) for name in (query.outcome or "y", query.denominator) if name]
    fits = [sm.GLM(y, np.asarray(x), family, offset, var_weights=w).fit(tol=1e-13) for y in outcomes]

    def effect(values):
        if not (query.effect or query.denominator):
            return values[x.design_info.column_name_indexes[query.treatment]]
        parts = values.reshape(len(fits), -1)
        means = np.array([[np.average(family.fitted(z @ b + offset), weights=w) for z in designs] for b in parts])
        treated, control = means[0] / means[1] if len(means) > 1 else means[0]
        return treated / control - 1 if query.effect == "lift" else (treated - control) / (2e-4 if dose else 1)

    values = np.concatenate([fit.params for fit in fits])
    gradient, rows, rank = slopes(effect, values), len(frame), np.linalg.matrix_rank(x)
    breads = [np.linalg.pinv(-fit.model.hessian(fit.params, scale=1.0), hermitian=True) for fit in fits]
    if query.errors == "classical":
        return effect(values), np.sqrt(gradient @ breads[0] @ gradient * fits[0].scale)
    scores = np.hstack([f.model.score_obs(f.params, scale=1.0) @ b for f, b in zip(fits, breads, strict=True)])
    cluster = pd.factorize(frame[query.cluster_by])[0] if query.cluster_by else np.arange(rows)
    count = cluster.max() + 1
    factor = 1 if query.errors == "hc0" else count / (count - 1) * (rows - 1) / (rows - rank)
    return effect(values), np.linalg.norm(np.bincount(cluster, scores @ gradient)) * factor**0.5


def assert_refits(result, frame, reference, digits=1e-5, tested=None):
    """`frame` has the analysed rows. Both fits agree with the reference, and the second meets the target.

    `tested` is the reference by which significance is judged, where that is another.
    """
    removed = result.removed_rows
    kept = frame[~frame.id.isin((removed.toPandas() if hasattr(removed, "toPandas") else removed)["id"])]
    assert (result.status, result.rows, len(kept)) == ("reached", len(frame), len(frame) - result.removed)
    for when, rows in {"before": frame, "after": kept}.items():
        effect, error = reference(rows)
        ours = getattr(result, f"ate_{when}"), getattr(result, f"se_{when}")
        error = ours[1] if np.isnan(error) and "negative" in str(result) else error  # which pyfixest does not mend
        np.testing.assert_allclose(ours, (effect, error), rtol=0, atol=digits * error)
    target, freedom = result.target, result.degrees_of_freedom_after
    if (limit := {"flip-sign": 0, "lose-significance": 1, "reverse": -1}.get(target["kind"])) is not None:
        law, (effect, error) = stats.t(freedom) if freedom else stats.norm, (tested or reference)(kept)
        assert np.sign(result.ate_before) * effect <= (limit * law.ppf(0.975) + digits) * error
    elif target["kind"] == "at-most":
        assert effect <= target["value"] + digits * error
    else:
        assert abs(effect - target["value"]) <= target["epsilon"] + digits * error
    assert result.curve[-1]["ate"] == result.ate_after and "failed" not in result._repr_html_() + str(result)
