"""A result in plain words. It is built from result.json's record alone."""

import math
from typing import Any

from subcure_spark.target import critical_value

Record = dict[str, Any]


def decimals(record: Record) -> int:
    """Enough for three digits of the effect, to tell before from after, and to show a narrow range."""
    before, after = record["ate_before"], record["ate_after"]
    size = max(abs(before), abs(after)) or record["se_before"] or 1.0
    steps = [size / 100, abs(before - after) / 2, record["target"]["epsilon"] or 0]
    return max(0, *(-math.floor(math.log10(step)) for step in steps if step > size * 1e-8))


def number(value: float, places: int) -> str:
    """A value that would round to zero keeps two digits, so that its sign shows."""
    if 10.0 ** (-places - 6) < abs(value) < 0.5 * 10.0**-places:
        places = 1 - math.floor(math.log10(abs(value)))
    return f"{value:.2e}" if places > 12 else f"{round(value, places) + 0.0:,.{places}f}"


def share(part: int, whole: int) -> str:
    percent = 100 * part / whole
    return f"{percent:.{max(1, 1 - math.floor(math.log10(percent))) if 0 < percent < 1 else 1}f}%"


def rows(count: int) -> str:
    return f"{count:,} row{'' if count == 1 else 's'}"


def target_words(record: Record) -> str:
    target = record["target"]
    if target["kind"] == "near":
        return f"{target['value']:,.12g} ± {target['epsilon']:,.12g}"
    if target["kind"] in ("at-most", "at-least"):
        return f"{target['kind'].replace('-', ' ')} {target['value']:,.12g}"
    if target["kind"] == "flip-sign":
        return "zero or the opposite sign"
    state = "significant with the opposite sign" if target["kind"] == "reverse" else "not significant in its direction"
    return f"{state} at the {100 * target['alpha']:g}% level"


def verdict(record: Record) -> str:
    places = decimals(record)
    before, after = number(record["ate_before"], places), number(record["ate_after"], places)
    removed, total = record["removed"], record["rows"]
    move = f"{removed:,} of {total:,} rows ({share(removed, total)}) moves the effect from {before} to {after}"
    if record["status"] == "reached":
        return f"Removing {move}."
    if record["status"] == "already_met":
        return f"The effect, {before}, already meets the target. No rows need to be removed."
    missed = f"No deletion of at most {rows(record['search']['most_removed'])} was found that meets the target."
    if record["settings"]["mode"] == "pattern":
        missed = missed.replace("deletion", "group")
    return f"{missed} The closest attempt: removing {move}." if removed else f"{missed} The effect stays at {before}."


def proof(record: Record) -> str:
    """What is proven about smaller repairs. Empty if there is nothing to say."""
    bound, removed = record["lower_bound"], record["removed"]
    if record["status"] == "already_met":
        return ""
    if record["status"] == "not_found":
        if bound is not None and bound > record["search"]["most_removed"]:
            return "It is proven that no such deletion exists."
        return "That does not prove that none exists." + (
            f" It is proven that it takes at least {rows(bound)}." if bound else ""
        )
    if bound is None:
        return f"This is an upper bound only: nothing is proven about deletions of fewer than {rows(removed)}."
    if bound == removed:
        return "The repair is optimal: it is proven that no smaller deletion meets the target."
    freely = ", however they are chosen" if record["pattern"] else ""
    return f"{rows(removed)} suffice; it is proven that no fewer than {bound:,} can{freely}."


def interval(record: Record, when: str) -> tuple[float, float]:
    """The normal confidence interval 'before' or 'after', at the target's level or else at 95%."""
    reach = critical_value(record["target"]["alpha"] or 0.05) * record[f"se_{when}"]
    return record[f"ate_{when}"] - reach, record[f"ate_{when}"] + reach


def confidence(record: Record) -> str:
    return f"{100 * (1 - (record['target']['alpha'] or 0.05)):g}%"


def question(record: Record) -> str:
    query = record["query"]
    adjusted = f", adjusted for {', '.join(query['confounders'])}" if query["confounders"] else ""
    estimator = record["settings"]["estimator"].upper()
    return f"Effect of {query['treatment']} = {query['treated']} on {query['outcome']} ({estimator}){adjusted}"


def terms(record: Record) -> str:
    """One line on how the confounders were taken."""
    groups: dict[str, list[str]] = {"numbers": [], "categories": [], "dropped as collinear or constant": []}
    for term in record["terms"]:
        if term["role"] == "confounder":
            name, levels, dropped = term["column"], term["levels"], term["dropped"]
            if levels is None:
                groups["dropped as collinear or constant" if dropped else "numbers"].append(name)
            else:
                groups["categories"].append(
                    f"{name} ({levels:,}{f', {dropped:,} dropped as collinear' * bool(dropped)})"
                )
    parts = [f"{kind}: {', '.join(names)}" for kind, names in groups.items() if names]
    return f"Confounders as {'; '.join(parts)}".replace("as dropped", "dropped", 1) if parts else ""


def exclusions(record: Record) -> str:
    if not record["rows_excluded"]:
        return ""
    columns = ", ".join(f"{name}: {count:,}" for name, count in record["input"]["missing"].items())
    return f"Excluded for missing values: {rows(record['rows_excluded'])} ({columns})."


def summary(record: Record) -> str:
    group = f"Group: {record['pattern']['sql']}" if record["pattern"] else ""
    head = [verdict(record), group, proof(record)]
    setting = [question(record), terms(record), f"Target: {target_words(record)}"]
    notes = [exclusions(record), *record["notes"], *(f"Warning: {text}" for text in record["warnings"])]
    parts = ("\n".join(filter(None, lines)) for lines in (head, setting + _table(record), notes))
    return "\n\n".join(filter(None, parts))


def _table(record: Record) -> list[str]:
    places = decimals(record)
    cells = [["", "rows", "effect", "std. error", f"{confidence(record)} interval"]]
    for when, count in {"before": record["rows"], "after": record["rows"] - record["removed"]}.items():
        low, high = (number(edge, places) for edge in interval(record, when))
        effect, error = number(record[f"ate_{when}"], places), number(record[f"se_{when}"], places)
        cells.append([when, f"{count:,}", effect, error, f"[{low}, {high}]"])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.rjust, line, widths)) for line in cells[: 3 if record["removed"] else 2]]
