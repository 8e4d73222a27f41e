"""A result in plain words. It is built from result.json's record alone."""

import math
import re
from dataclasses import replace

from subcure_spark.results.reading import amount, joint_verdict, noun, ratio
from subcure_spark.results.record import GroupRecord, Record, Term, UnitRecord, When, as_analysed, extent
from subcure_spark.results.wording import Act, act_of, effect_text, number, percent, places_for, rows, share
from subcure_spark.spec.options import ESTIMATORS
from subcure_spark.spec.target import critical_value

LISTED_UNITS = 10
_AVERAGES = {"simple": "", "cohort": ", averaged over cohorts", "dynamic": ", averaged over the times since adoption"}
_ESTIMANDS = {"ate": "", "att": ", for the treated", "overlap": ", with overlap weights"}
_RATIOS = {"logit": "odds ratio", "poisson": "rate ratio"}


def decimals(record: Record) -> int:
    before, after = record.ate_before, record.ate_after
    return places_for(before, after, 0.0 if before or after else record.se_before or 0.0, record.target["epsilon"])


def is_lift(record: Record) -> bool:
    return record.query.get("effect") == "lift"


def effect_noun(record: Record) -> str:
    return "lift" if is_lift(record) else "effect"


def shown(record: Record, value: float, more_places: int = 0) -> str:
    """A number on the effect's scale."""
    return effect_text(value, decimals(record) + more_places, is_lift(record))


def brief(record: Record, value: float, form: str = ",.12g") -> str:
    return f"{100 * value:{form}}%" if is_lift(record) else f"{value:{form}}"


def target_words(record: Record) -> str:
    target = record.target
    value, epsilon = (brief(record, each or 0.0) for each in (target["value"], target["epsilon"]))
    if target["kind"] == "near":
        return f"{value} ± {epsilon}"
    if target["kind"] in ("at-most", "at-least"):
        return f"{target['kind'].replace('-', ' ')} {value}"
    if target["kind"] == "flip-sign":
        return "zero or the opposite sign"
    state = "significant with the opposite sign" if target["kind"] == "reverse" else "not significant in its direction"
    return f"{state} at the {100 * (target['alpha'] or 0.05):g}% level"


def _significance(record: Record, when: When) -> str:
    """How a test's target is met. Empty for other targets."""
    if (alpha := record.target["alpha"]) is None:
        return ""
    level = f"at the {100 * alpha:g}% level"
    if when == "before":
        return f"not significant {level} to begin with"
    if record.target["kind"] == "reverse" or (
        is_significant(record, when) and record.ate_before * record.ate_after < 0
    ):
        return f"significant with the opposite sign, {level}"
    was_so = is_significant(record, "before")  # a joint repair also deletes rows for a claim that needed none
    return f"{'no longer' if was_so else 'still not'} significant {level}"


def act(record: Record) -> Act:
    return act_of(record.settings["mode"])


def changes(record: Record) -> str:
    """The old and new outcomes. Empty unless there are edits."""

    def change(rows_changed: int, old: list[float], new: float) -> str:
        low, high, to = (f"{value:,.6g}" for value in (*old, new))
        return f"from {low if low == high else f'between {low} and {high}'} to {to} in {rows(rows_changed)}"

    listed = (
        [change(each["rows"], each["old"], each["new"]) for each in record.edits["changes"]] if record.edits else []
    )
    return f"The outcome {record.query['outcome']} goes {', and '.join(listed)}." * bool(listed)


def walsh(record: Record) -> str:
    if not (index := record.edits and record.edits["walsh_index"]):
        return ""
    return f"The fragility index of Walsh et al. (2014), who change one arm only and use Fisher's test, is {index:,}."


def is_significant(record: Record, when: When) -> bool:
    if record.query.get("test") == "fisher":
        return getattr(record, f"p_{when}") < (record.target["alpha"] or 0.05) * (1 - 1e-7)
    low, high = interval(record, when)
    return not low <= 0 <= high


def members(record: Record, count: int) -> str:
    """So many rows, or events."""
    return amount(replace(record, units=None), count)


def repair_words(record: Record) -> str:
    before, after, effect = shown(record, record.ate_before), shown(record, record.ate_after), effect_noun(record)
    removed, total, _ = extent(record)
    aside = members(record, record.removed) if record.units else share(removed, total)
    move = f"{removed:,} of {total:,} {noun(record)} ({aside}) moves the {effect} from {before} to {after}"
    doing, done, deed = act(record)
    if record.status == "reached":
        state = _significance(record, "after")
        return f"{doing.capitalize()} {move}{state and ', and then it is ' + state}."
    if record.status == "already_met":
        state = _significance(record, "before")
        state = f"is {state}" if state else "already meets the target"
        return f"The {effect}, {before}, {state}. No {noun(record)} need to be {done}."
    missed = f"No {deed} of at most {amount(record, record.search['most_removed'])} was found that meets the target."
    if record.settings["mode"] == "pattern":
        missed = missed.replace("deletion", "group")
    if record.joint:
        missed = missed.replace("the target", "every claim's target")
    return f"{missed} The closest attempt: {doing} {move}." if removed else f"{missed} The {effect} stays at {before}."


def typical_words(record: Record) -> str:
    """The typical size with its range."""
    low, high = record.typical_range or (0, 0)
    end = "all of them" if high >= extent(record)[1] else f"{high:,}"
    return amount(record, record.typical_removed or 0) + f" ({low:,} to {end} by chance)" * (low < high)


def reading(record: Record) -> str:
    """The repair beside the yardstick. Empty if there is none."""
    if not (typical := record.typical_removed):
        return ""
    needs, whole = f"it would take about {typical_words(record)}", "that"
    if typical >= extent(record)[1]:
        needs, whole = "no deletion would be expected to meet the target", f"all the {noun(record)}"
    needs = f"With the same effect and the noise spread at random, {needs}"
    if (measured := ratio(record)) is None:
        return f"{needs}."
    return f"{needs}. Here it takes {percent(measured)} of {whole}."


def explained_share(record: Record, without: float) -> float:
    """Of the effect, by rows `without` which it has that value."""
    return 1 - without / record.ate_before if record.ate_before else 0.0


def group_or_chance(record: Record) -> str:
    """Empty unless a scan has judged the repair's pattern."""
    if (is_real := record.search.get("beyond_chance")) is None:
        return ""
    if is_real:
        return "These rows move the effect further than chance explains, even among so many possible groups."
    return "Among so many possible groups, chance alone could give one that moves the effect so far."


def proof(record: Record) -> str:
    """What is proven about smaller repairs. Empty if there is nothing to say."""
    (removed, _, bound), unproven = extent(record), record.unproven
    deed = act(record).noun
    if record.status == "already_met":
        return ""
    if record.status == "not_found":
        if bound is not None and bound > record.search["most_removed"]:
            return f"It is proven that no such {deed} exists."
        if unproven:
            return f"That does not prove that none exists. Nothing is proven, because {unproven}."
        return "That does not prove that none exists." + (
            f" It is proven that it takes at least {amount(record, bound)}." if bound else ""
        )
    if bound is None or unproven:
        return f"A smaller {deed} may exist. Nothing is proven about that, because {unproven}."
    aim = "every claim's target" if record.joint else "the target"
    if bound == removed:
        return f"This {deed} is optimal: it is proven that no smaller {deed} meets {aim}."
    freely = ", however they are chosen" if record.pattern else ""
    return f"It is proven that meeting {aim} takes at least {amount(record, bound)}{freely}."


def reach(record: Record, when: When) -> float:
    """Half the confidence interval's width, in standard errors."""
    return critical_value(record.target["alpha"] or 0.05, getattr(record, f"degrees_of_freedom_{when}"))


def interval(record: Record, when: When) -> tuple[float, float]:
    """The confidence interval 'before' or 'after', at the target's level or else at 95%."""
    low, high = getattr(record, f"low_{when}"), getattr(record, f"high_{when}")
    return -math.inf if low is None else low, math.inf if high is None else high


def interval_words(record: Record, *ends: float | None) -> str:
    low, high = ("unbounded" if end is None or math.isinf(end) else shown(record, end) for end in ends)
    return f"[{low}, {high}]"


def confidence(record: Record) -> str:
    return f"{100 * (1 - (record.target['alpha'] or 0.05)):g}%"


def question(record: Record) -> str:
    if "function" in (query := record.query):
        guide = query["guide"] and f", guided by a model of {query['guide']['treatment']}"
        return f"The estimate of the function {query['function']} ({record.search['calls']:,} calls{guide or ''})"
    confounders = [] if "formula" in query else query["confounders"]
    adjusted = f", adjusted for {', '.join(confounders)}" if confounders else ""
    listed = ESTIMATORS[record.settings["estimator"]]
    estimator = "2SLS" if "instruments" in query else listed.title
    if "family" in query:
        family = query["family"].replace("poisson", "Poisson")
        kind = {"difference": "average difference", "lift": "model"}.get(query.get("effect", ""), "coefficient")
        estimator = f"{family} {kind}" if estimator == "OLS" else f"{estimator} with a {family} outcome"
    estimator += _ESTIMANDS[record.settings["estimand"]]
    cause = (
        f"one unit of {query['treatment']}" if "continuous" in query else f"{query['treatment']} = {query['treated']}"
    )
    cause = query.get("combination", cause)
    if listed.by_cohort:
        cause = f"adoption in {query['treatment']}"
        estimator += f", against units that are {(record.settings['comparison'] or 'never').replace('-', ' ')} treated"
        average = record.settings["average"] or "simple"
        estimator += _AVERAGES.get(average, f", at time {average[6:].strip()} since adoption")
    if "control" in query:
        cause = f"{query['treatment'] if 'formula' in query else cause} against {query['control']}"
    metric = query["outcome"]
    if on := record.settings["on"]:
        metric = {"sum": "the sum of {}", "count": "the count of {}", "any": "any {}"}[
            query.get("aggregate", "sum")
        ].format(metric) + f" by {on}"
    metric = f"the {query['quantile']:g} quantile of {metric}" if "quantile" in query else metric
    estimator = "exact quantiles" if "quantile" in query else estimator
    metric += f", capped at {query['cap']}" if "cap" in query else ""
    metric += f" per {query['denominator']}" if "denominator" in query else ""
    return f"{effect_noun(record).capitalize()} of {cause} on {metric} ({estimator}){adjusted}"


def model(record: Record) -> str:
    """One line on the roles beyond the confounders. Empty if there are none."""
    query, parts = record.query, []

    def named(role: str) -> str:
        return ", ".join(_term_words(term) for term in record.terms if term["role"] == role)

    def before_and_after(before: float | None, after: float | None, form: str) -> str:
        first, last = ("not available" if value is None else format(value, form) for value in (before, after))
        return first if first == last else f"{first}, and {last} after"

    if "formula" in query:
        parts.append(f"Formula: {' '.join(query['formula'].split())}.")
    if "formula" in query and query.get("effect") == "difference":
        parts.append(f"Effect: the mean {'slope' if 'continuous' in query else 'difference'} over all rows.")
    if "subjects" in record.input:
        parts.append(f"Subjects: {record.input['subjects']:,}, who all stay.")
    if "fixed_effects" in query:
        parts.append(f"Fixed effects: {named('fixed effect')}.")
    if "instruments" in query:
        strength = before_and_after(record.first_stage_f_before, record.first_stage_f_after, ",.1f")
        parts.append(f"Instruments: {named('instrument')}. First-stage F: {strength}.")
    if "weights" in query:
        parts.append(f"Weights: {query['weights']}.")
    parts += [f"{role.capitalize()}: {query.get(role)}." for role in ("exposure", "offset") if role in query]
    if (trim := record.settings["trim"]) is not None:
        trimmed = before_and_after(record.trimmed_before, record.trimmed_after, ",")
        parts.append(f"Rows trimmed for a propensity outside [{trim:g}, {1 - trim:g}]: {trimmed}.")
    if "cluster_by" in query:
        clusters = before_and_after(record.clusters_before, record.clusters_after, ",")
        unadjusted = ", without the small-sample factor" * (query.get("errors") == "hc0")
        ways = f"{query['cluster_by']} ({clusters})" if isinstance(query["cluster_by"], str) else named("cluster")
        parts.append(f"Errors clustered by {ways}{unadjusted}.")
    elif "errors" in query:
        parts.append(f"Errors: {query['errors']}{', with a small-sample factor' * ('ssc' in query)}.")
    if query.get("test") == "t":
        freedom = before_and_after(record.degrees_of_freedom_before, record.degrees_of_freedom_after, ",")
        parts.append(f"Test: t. Degrees of freedom: {freedom}.")
    elif query.get("test") == "fisher":
        p = before_and_after(record.p_before, record.p_after, ".3g")
        parts.append(f"Fisher's exact test: p = {p}. The intervals are normal ones, so near the edge they can differ.")
    elif "test" in query:
        parts.append("Test: normal.")
    return " ".join(parts)


def _term_words(term: Term) -> str:
    levels, dropped = term["levels"], term["dropped"]
    if levels is None:
        return term["column"] + " (dropped)" * bool(dropped)
    return f"{term['column']} ({levels:,}{f', {dropped:,} dropped as collinear' * bool(dropped)})"


def terms(record: Record) -> str:
    """One line on how the confounders were taken."""
    groups: dict[str, list[str]] = {"numbers": [], "categories": [], "dropped as collinear or constant": []}
    for term in record.terms:
        if term["role"] == "confounder":
            if term["levels"] is None:
                groups["dropped as collinear or constant" if term["dropped"] else "numbers"].append(term["column"])
            else:
                groups["categories"].append(_term_words(term))
    if "formula" in record.query:
        groups = {kind: _by_term(names) for kind, names in groups.items()}
    parts = [f"{kind}: {', '.join(names)}" for kind, names in groups.items() if names]
    return f"Confounders as {'; '.join(parts)}".replace("as dropped", "dropped", 1) if parts else ""


def _by_term(columns: list[str]) -> list[str]:
    """A term that has a column for each level is named once."""
    terms: dict[str, list[str]] = {}
    for name in columns:
        terms.setdefault(re.sub(r"\[[^][]*\](?=:|$)", "", name), []).append(name)
    return [names[0] if len(names) == 1 else f"{term} ({len(names):,} columns)" for term, names in terms.items()]


def exclusions(record: Record) -> str:
    if record.settings["on"]:  # the notes have them
        return ""
    causes = {"for a weight of zero": record.input["weightless"], "in other arms": record.input["other_arms"]}
    causes["from the panel"] = record.input["without_comparison"]
    columns = ", ".join(f"{name}: {count:,}" for name, count in record.input["missing"].items())
    incomplete = record.rows_excluded - sum(causes.values())
    lines = [f"Excluded for missing values: {rows(incomplete)} ({columns})."] * bool(incomplete)
    return " ".join(lines + [f"Excluded {cause}: {rows(count)}." for cause, count in causes.items() if count])


def leave_one_out(record: Record) -> str:
    """Empty unless the units are few."""
    if not record.units or not (spread := record.units["leave_one_out"]):
        return ""
    low, high = (f"{shown(record, end['ate'])} (without {end['unit']})" for end in (spread["low"], spread["high"]))
    text = f"Leaving out one {noun(record, 1)} at a time gives effects from {low} to {high}."
    if not spread["exact"]:
        text += " Those two were picked by an approximation, so another may go a little further."
    if lost := spread["unidentified"]:
        text += f" Without {'any one of ' * (lost > 1)}{lost:,} of the others, the effect is not identified."
    return text


def unit_shift(record: Record, unit: UnitRecord) -> str:
    if unit["shift"] is None:
        return "not measured" if "function" in record.query else "not identified"
    return f"{'about ' * (not unit['exact'])}{'+' * (unit['shift'] > 0)}{shown(record, unit['shift'], 1)}"


def _removed_units(record: Record) -> list[str]:
    if not (units := record.units) or not (leading := units["leading"][:LISTED_UNITS]):
        return []
    lines = [[unit["unit"], f"{unit['rows']:,}", unit_shift(record, unit)] for unit in leading]
    more = units["removed"] - len(leading)
    table = _aligned([[units["column"], "rows", "shift"], *lines]) + [f"  and {more:,} more"] * bool(more)
    return [f"The removed {noun(record)}, and how far the effect moves when one alone is deleted:", *table]


def _groups(record: Record) -> list[str]:
    if not (pattern := record.pattern):
        return []
    if len(groups := pattern.get("groups", [])) < 2:
        return [f"Group: {pattern['sql']}"]
    lines = (f"  {group['sql']} ({rows(group['removed'])}, effect {effect_alone(record, group)})" for group in groups)
    return [f"The union of {len(groups)} groups, each with the effect when it alone is deleted:", *lines]


def effect_alone(record: Record, group: GroupRecord) -> str:
    return "not identified" if group["ate_after"] is None else shown(record, group["ate_after"])


def other_warnings(record: Record) -> list[str]:
    """Those that are no finding, and so do not stand at the top."""
    return [text for text in record.warnings if all(text != finding["text"] for finding in record.findings)]


def summary(record: Record) -> str:
    record = as_analysed(record)
    led = [finding["text"] for finding in record.findings]
    head = [
        *led,
        repair_words(record),
        changes(record),
        joint_verdict(record),
        *_groups(record),
        group_or_chance(record),
    ]
    head += [reading(record), proof(record), walsh(record)]
    setting = [question(record), terms(record), model(record), f"Target: {target_words(record)}"]
    notes = [exclusions(record), *record.notes, *(f"Warning: {text}" for text in other_warnings(record))]
    units = [*_removed_units(record), leave_one_out(record)]
    parts = ("\n".join(filter(None, lines)) for lines in (head, setting + _aligned(estimates(record)), units, notes))
    return "\n\n".join(filter(None, parts))


def estimates(record: Record) -> list[list[str]]:
    """A table's header, and its lines for before and after."""
    arms = {"before": record.arms_before, "after": record.arms_after}
    compared = ["treated", "control"] * bool(arms["before"])
    cells = [
        [
            "",
            noun(replace(record, units=None)),
            *compared,
            effect_noun(record),
            "std. error",
            f"{confidence(record)} interval",
        ]
    ]
    query = record.query
    power = _RATIOS.get(query.get("family", "")) if not arms["before"] and query.get("effect") != "difference" else None
    cells[0] += [power] if power else []
    counts: dict[When, int] = {"before": record.rows, "after": record.rows - record.removed * (not record.edits)}
    for when, count in counts.items():
        effect, error = getattr(record, f"ate_{when}"), getattr(record, f"se_{when}")
        figures = [shown(record, effect), shown(record, error or 0.0)]
        if (own := arms[when]) and (first := arms["before"]):
            places = places_for(first["treated"], first["control"], 0.0, abs(first["treated"] - first["control"]) / 20)
            figures[:0] = number(own["treated"], places), number(own["control"], places)
        cells.append([when, f"{count:,}", *figures, interval_words(record, *interval(record, when))])
        if power:
            ratio, *ends = (_exponential(value) for value in (effect, *interval(record, when)))
            cells[-1].append(f"{ratio} [{ends[0]}, {ends[1]}]")
    return [line[: 3 if record.se_before is None else None] for line in cells[: 3 if record.removed else 2]]


def _exponential(value: float) -> str:
    ratio = math.exp(min(value, 700))
    return f"{ratio:,.3f}" if 0.1 <= ratio < 1e4 else f"{ratio:.3g}"


def _aligned(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.rjust, line, widths)) for line in cells]
