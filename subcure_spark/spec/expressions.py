"""The arithmetic inside a formula, as a tree of allowed operations. Its text is parsed, and never run."""

import ast
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from subcure_spark.errors import InputError

MOST_DEPTH = 100  # operations within one another

# NumPy's names, with the number of arguments.
FUNCTIONS = dict.fromkeys(("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square"), 1)
FUNCTIONS |= dict.fromkeys(("abs", "absolute", "fabs", "sign", "floor", "ceil", "trunc", "rint", "round"), 1)
FUNCTIONS |= dict.fromkeys(("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh"), 1)
FUNCTIONS |= dict.fromkeys(("arcsinh", "arccosh", "arctanh", "logical_not"), 1)
FUNCTIONS |= dict.fromkeys(("power", "minimum", "maximum", "mod", "logical_and", "logical_or"), 2)
FUNCTIONS |= {"clip": 3, "where": 3}
_OPERATORS: dict[type, str] = {
    **{ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"},
    **{ast.FloorDiv: "floor_divide", ast.Mod: "mod", ast.USub: "negative", ast.UAdd: "positive"},
    **{ast.BitAnd: "bitwise_and", ast.BitOr: "bitwise_or", ast.Invert: "invert"},
    **{ast.Eq: "equal", ast.NotEq: "not_equal", ast.Lt: "less", ast.LtE: "less_equal"},
    **{ast.Gt: "greater", ast.GtE: "greater_equal"},
}
_CASTS = {"int": "trunc", "float": "positive"}
_NUMBERS = {"pi": math.pi, "e": math.e}
COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
_WHOLE_TABLE = {"center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs", "te", "lag", "shift", "diff"}
_WHOLE_TABLE |= {"mean", "median", "std", "var", "sum", "min", "max", "quantile", "rank", "cumsum", "cut", "qcut"}
_REMEDIES = {
    "offset": "Leave it out, and name the column in --exposure, which takes its logarithm, or in --offset.",
    "i": "i() is a factor of its own, such as i(year, treated, ref=2010).",
    **dict.fromkeys(("sw", "sw0", "csw", "csw0", "mvsw"), "It makes several models. Audit one at a time."),
    **dict.fromkeys(_WHOLE_TABLE, "It depends on the whole table, which a deletion changes. Store it as a column."),
}
QUOTED = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`"""

Constant = bool | int | float | str


@dataclass(frozen=True)
class Expression:
    """`operation` is "column" or "constant" with a `value`, "isin", "recode", or a NumPy function of the `arguments`.

    After the column, "recode" has each label and then its code.
    """

    operation: str
    arguments: tuple["Expression", ...] = ()
    value: Constant = ""

    @property
    def column(self) -> str | None:
        """The column, if that is all there is to it."""
        return str(self.value) if self.operation == "column" else None

    @property
    def columns(self) -> tuple[str, ...]:
        inner = (name for argument in self.arguments for name in argument.columns)
        return tuple(dict.fromkeys(inner)) if self.column is None else (self.column,)

    def renamed(self, spelling: Callable[[str], str]) -> "Expression":
        if self.column is not None:
            return replace(self, value=spelling(self.column))
        return replace(self, arguments=tuple(argument.renamed(spelling) for argument in self.arguments))


@dataclass(frozen=True)
class Variable:
    """One factor of a term. `order` has the levels that C() lists, and `reference` the one that it names.

    `of_i` is the number of variables in the i() that it comes from. A pair's columns never depend on other terms.
    """

    text: str
    expression: Expression
    is_labelled: bool = False
    reference: Constant | None = None
    order: tuple[Constant, ...] = ()
    of_i: int = 0


def column_variable(name: str) -> Variable:
    return Variable(name, Expression("column", value=name))


def constant(value: Constant) -> Expression:
    return Expression("constant", value=value)


def parse_factor(text: str) -> tuple[Variable, ...]:
    """One variable, or those of pyfixest's i()."""
    node = _parsed(text)
    if not (isinstance(node, ast.Call) and _name_of(node.func) == "i"):
        return (parse_variable(text),)
    given = dict(zip(("data", "var2"), node.args, strict=False)) | {
        word.arg or "": word.value for word in node.keywords
    }
    given = {key: value for key, value in given.items() if getattr(value, "value", True) is not None}
    if len(node.args) > 2 or "data" not in given or not given.keys() <= {"data", "var2", "ref", "ref2"}:
        raise _refusal(node, "i() takes one or two columns, ref and ref2. Store binned levels as a column.")
    variables = []
    for place, key in [("data", "ref"), ("var2", "ref2")][: 1 + ("var2" in given)]:
        inner, reference = parse_variable(ast.unparse(given[place])), _constant(given[key]) if key in given else None
        is_labelled = inner.is_labelled or place == "data" or reference is not None
        name = inner.expression.column or inner.text
        variables.append(Variable(name, inner.expression, is_labelled, reference, of_i=1 + ("var2" in given)))
    return tuple(variables)


def _parsed(text: str) -> ast.expr:
    source = re.sub(QUOTED, lambda found: f"Q({found[0][1:-1]!r})" if found[0][0] == "`" else found[0], text)
    try:
        return ast.parse(source.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"The formula's term {text[:200]!r} cannot be read.") from None


def parse_variable(text: str) -> Variable:
    node = _parsed(text)
    labelled = isinstance(node, ast.Call) and _name_of(node.func) == "C" and bool(node.args)
    variable = _labelled(text, node) if labelled and isinstance(node, ast.Call) else Variable(text, _compiled(node))
    if not variable.expression.columns:
        raise InputError(f"The formula's term {text!r} uses no column.")
    return variable


def _labelled(text: str, call: ast.Call) -> Variable:
    given = dict(zip(("contrast", "levels"), call.args[1:], strict=False))
    given |= {(word.arg or "").replace("contrasts", "contrast"): word.value for word in call.keywords}
    if len(call.args) > 3 or not given.keys() <= {"contrast", "levels"}:
        raise InputError(f"In the formula's term {text!r}, C() takes a column, a reference level and `levels` only.")
    reference = None
    if (contrast := given.get("contrast")) is not None:
        if _name_of(contrast.func if isinstance(contrast, ast.Call) else contrast) not in _TREATMENT_CODINGS:
            raise _refusal(contrast, "C() takes only a reference level, such as C(site, Treatment('north')).")
        if isinstance(contrast, ast.Call):
            nodes = [*contrast.args, *(word.value for word in contrast.keywords)]
            reference = next((_constant(node) for node in nodes if getattr(node, "value", True) is not None), None)
    order = _constants(given["levels"]) if "levels" in given else ()
    return Variable(text, _compiled(call.args[0]), True, reference, order)


_TREATMENT_CODINGS = ("Treatment", "TreatmentContrasts", "contr.treatment")
_MODULES = r"(np|numpy|patsy|formulaic)(\.(builtins|contrasts|transforms))*\."


def _name_of(node: ast.expr) -> str:
    """Such as "log" for np.log. Empty for what is no plain name."""
    parts = []
    while isinstance(node, ast.Attribute):
        parts.append(node.attr)
        node = node.value
    return re.sub(f"^{_MODULES}", "", ".".join([node.id, *parts[::-1]])) if isinstance(node, ast.Name) else ""


def _constant(node: ast.expr) -> Constant:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub) and isinstance(node.operand, ast.Constant):
        if not isinstance(value := _constant(node.operand), str):
            return -value
    elif isinstance(node, ast.Constant) and isinstance(node.value, Constant):
        if not isinstance(node.value, int) or node.value < 2**63:
            return node.value
        raise InputError("The formula has a whole number of more than 63 bits. Write it like 1e19.")
    raise _refusal(node, "A number or a quoted text must stand there.")


def _constants(node: ast.expr) -> tuple[Constant, ...]:
    if not isinstance(node, ast.List | ast.Tuple | ast.Set):
        raise _refusal(node, "A list such as [1, 2] must stand there.")
    return tuple(map(_constant, node.elts))


def _compiled(node: ast.expr, depth: int = 0) -> Expression:
    def of(operation: str, *arguments: ast.expr) -> Expression:
        return Expression(operation, tuple(_compiled(argument, depth + 1) for argument in arguments))

    if depth > MOST_DEPTH:
        raise InputError(f"A term of the formula has more than {MOST_DEPTH} operations within one another.")
    match node:
        case ast.Name(name):
            return Expression("column", value=name)
        case ast.Constant():
            return constant(_constant(node))
        case ast.Attribute() if _name_of(node) in _NUMBERS:
            return constant(_NUMBERS[_name_of(node)])
        case ast.UnaryOp(ast.USub(), ast.Constant()):
            return constant(_constant(node))
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return of(_OPERATORS[type(operator)], operand)
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return of(_OPERATORS[type(operator)], left, right)
        case ast.Compare(left, [comparison], [right]) if type(comparison) in _OPERATORS:
            return of(_OPERATORS[type(comparison)], left, right)
        case ast.Call(ast.Name("I"), [argument], []):
            return _compiled(argument, depth + 1)
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return Expression("column", value=name)
        case ast.Call(ast.Attribute(owner, "astype"), [ast.Name(kind) | ast.Constant(str(kind))], []) if kind in _CASTS:
            return of(_CASTS[kind], owner)
        case ast.Call(ast.Attribute(owner, "isin"), [values], []):
            return Expression("isin", (_compiled(owner, depth + 1), *map(constant, _constants(values))))
        case ast.Call(function, arguments, keywords) if (name := _name_of(function)) in FUNCTIONS:
            if keywords or len(arguments) != FUNCTIONS[name]:
                raise _refusal(node, f"{name} takes {FUNCTIONS[name]} plain argument{'s' * (FUNCTIONS[name] > 1)}.")
            return of(name, *arguments)
        case ast.Call(ast.Name(name) | ast.Attribute(_, name)) if name in _REMEDIES:
            raise _refusal(node, _REMEDIES[name])
        case ast.BinOp(_, ast.BitXor()):
            raise _refusal(node, "Write a power with **, such as I(x**2).")
        case ast.Subscript(ast.Name(group), ast.Name(slope)):
            raise _refusal(node, f"For a slope in each level, put C({group}):{slope} among the terms.")
        case ast.Attribute():
            raise _refusal(node, "If that is a column, put its name in `backticks`.")
        case ast.BoolOp() | ast.Compare() | ast.UnaryOp():
            raise _refusal(node, "Join conditions with &, | and ~, such as (0 < x) & (x < 5).")
    raise _refusal(node, "It allows arithmetic, comparisons and common NumPy functions. Store others as a column.")


def _refusal(node: ast.expr, remedy: str) -> InputError:
    return InputError(f"A formula cannot have {ast.unparse(node)[:200]}. {remedy}")
