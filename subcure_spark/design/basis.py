"""The coordinates in which a fit takes its sums, so that Z'Z is well conditioned and has no collinear columns.

Z'Z loses twice the digits that Z does. So a numeric column that the other columns nearly determine, such as year³
beside year and year², is replaced by what is left of it. That changes no fitted value. It is Gram-Schmidt with one
pass per round: regress each numeric column on those before it, put the residual in its place if little is left, and
measure again. Rank is thus decided on residuals, never on their squares.
"""

from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.linalg import NO_DUMMIES, Inverse
from subcure_spark.design.rows import Rows

EPSILON = float(np.finfo(float).eps)
TEXT_ROUNDING = 3e-14  # spreadsheets and R write fractions with 15 digits
MANY_DUMMIES = 64
_SPLITTER = 2.0**27 + 1
STRAINED = 1e-5  # a column with less than this share of its square left calls for a new basis
WEAK = 1e-3  # and those with less than this are then replaced
SMALLEST_SQUARE = 1e-2  # of a column, so that IPW's negligible penalty stays negligible
CLEAR = 1_000  # a residual counts as real from this many times the rounding of the stored values
NEGLIGIBLE = 1e-9  # of its terms. A larger residual is never dropped, however coarse the stored values are
MOST_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Basis:
    """Column j of Z becomes Z · `mixes[j]`, or zero if j is `dropped`. Other columns stay as they are.

    The arrays describe the dense columns: whether storing may have `rounded` a value, whether it may be
    `fractional`, the encoded `medians`, and the medians' `offsets` from the stored zero, in encoded units.
    `instruments` lists the columns of Z that are no confounders. They never enter a confounder's mix.
    """

    width: int
    rounded: np.ndarray
    fractional: np.ndarray
    medians: np.ndarray
    offsets: np.ndarray
    instruments: tuple[int, ...] = ()
    mixes: Mapping[int, np.ndarray] = field(default_factory=dict)
    dropped: frozenset[int] = frozenset()
    dummies: slice = field(default_factory=lambda: NO_DUMMIES)  # of the widest confounder, if it has many

    @classmethod
    def of(cls, encoding: Encoding) -> "Basis":
        """The columns as they are."""
        described = [
            (c.rounded, c.fractional, (c.median - c.centre) / c.scale, abs(c.median) / c.scale)
            for c in encoding.numeric
        ]
        rounded, fractional, medians, offsets = np.array([(0, 0, 1, 0), *described], float).T
        instruments = tuple(column for name in encoding.instruments for column in encoding.columns_of(name))
        spans = [encoding.columns_of(c.name) for c in encoding.categorical if c.name not in encoding.instruments]
        widest = max(() if encoding.fixed_effects else spans, key=len, default=range(0))
        dummies = slice(widest.start, widest.stop) if len(widest) >= MANY_DUMMIES else NO_DUMMIES
        return cls(encoding.width, rounded, fractional, medians, offsets, instruments, dummies=dummies)

    @property
    def numeric(self) -> range:
        return range(1, len(self.offsets))

    def matrix(self) -> np.ndarray:
        """M, such that the new columns are Z M' before any is dropped."""
        matrix = np.eye(self.width)
        for column, mix in self.mixes.items():
            matrix[column] = mix
        return matrix

    def with_noise(self, noise: np.ndarray) -> "Basis":
        """For centred columns whose values are each off by about their column's `noise`."""
        is_numeric = np.arange(len(self.offsets)) > 0
        offsets = is_numeric * noise[: len(is_numeric)] / EPSILON
        return replace(self, rounded=is_numeric * 1.0, medians=1.0 - is_numeric, offsets=offsets)

    def plain(self) -> "Basis":
        return replace(self, mixes={}, dropped=frozenset())

    def __call__(self, rows: Rows) -> Rows:
        if not self.mixes:
            return rows
        rebased = rows.remembered("rebased", self, lambda: self._applied(rows))
        return replace(rebased, copies=rows.copies, whole=rows.whole)

    def _applied(self, rows: Rows) -> Rows:
        dense, changes = rows.dense.copy(), None if rows.changes is None else rows.changes.copy()
        for column, mix in self.mixes.items():
            dense[column] = 0 if column in self.dropped else exact_product(rows, mix)
            if changes is not None:  # those of a dropped column stay, and show that the means are not identified
                changes[:, column] = mix[: len(dense)] @ rows.changes
        return rows.with_columns(dense=dense, changes=changes)


def exact_product(rows: Rows, coefficients: np.ndarray) -> np.ndarray:
    """Z b as if it were computed with twice the digits and then rounded (Ogita, Rump and Oishi's Dot2)."""
    total, carry = np.zeros((2, len(rows)))

    def add(term: np.ndarray) -> None:
        rounded = total + term
        taken = rounded - total
        np.add(carry, (total - (rounded - taken)) + (term - taken), out=carry)
        total[:] = rounded

    for factor, values in zip(coefficients, rows.dense, strict=False):
        if factor:
            (a, b), (c, d), product = _halves(factor), _halves(values), factor * values
            carry += ((a * c - product) + a * d + b * c) + b * d
            add(product)
    for codes in rows.codes:
        add(coefficients.take(codes))
    return total + carry


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dekker's split into two numbers of 26 bits, whose products are exact."""
    spread = values * _SPLITTER
    high = spread - (spread - values)
    return high, values - high


class ImpreciseError(Exception):
    """float64 cannot tell whether this `mix` of Z's columns is zero."""

    def __init__(self, mix: np.ndarray) -> None:
        super().__init__(mix)
        self.mix = mix


class Residues(NamedTuple):
    """Sums of squares for each dense column that is a mix. Wild rows are shrunk, so that they hide nothing."""

    left: np.ndarray  # of the mix
    parts: np.ndarray  # of its terms' sizes
    varying: np.ndarray  # of their distances from their medians
    stored: np.ndarray  # of the rounding that float64 may have put into those terms
    written: np.ndarray  # the same, if they also passed through text

    def within_rounding(self, margin: float = 1.0) -> np.ndarray:
        allowed = np.minimum(self.written, NEGLIGIBLE**2 * self.varying) + (4 * EPSILON) ** 2 * self.parts
        return self.left <= margin * allowed


class DesignSums(NamedTuple):
    gram: np.ndarray
    residues: Residues


def residues(basis: Basis, rows: Rows, columns: Collection[int]) -> Residues:
    sums = np.zeros((5, len(rows.dense)))
    if columns:
        distances, shrinking = _distances(basis, rows), _shrinking(basis, rows)
        sizes = rows.with_dense(np.abs(rows.dense))
    for column in columns:
        mix = basis.mixes[column]
        factors = np.abs(mix[: len(distances)])
        stored = EPSILON * (factors * basis.rounded) @ (distances + basis.offsets[:, None])
        written = stored + TEXT_ROUNDING * (factors * basis.fractional) @ distances
        values = np.stack([exact_product(rows, mix), sizes.times(np.abs(mix)), factors @ distances, stored, written])
        sums[:, column] = (values * shrinking) ** 2 @ rows.copies
    return Residues(*sums)


def _distances(basis: Basis, rows: Rows) -> np.ndarray:
    return np.abs(rows.dense[: len(basis.medians)] - basis.medians[:, None])


def _shrinking(basis: Basis, rows: Rows) -> np.ndarray:
    """Scaling rows changes no rank. These factors bring each row to within one typical distance of the medians."""
    return 1 / _distances(basis, rows).max(axis=0, initial=1)


@dataclass(frozen=True)
class MeasureDesign:
    """The sums of one round. With `shrunk`, wild rows count no more than others."""

    basis: Basis
    shrunk: bool

    def __call__(self, rows: Rows) -> DesignSums:
        weight = rows.copies * _shrinking(self.basis, rows) ** 2 if self.shrunk else rows.mass
        mixed = self.basis.mixes if self.shrunk else ()
        return DesignSums(self.basis(rows).gram(weight), residues(self.basis, rows, mixed))


class _Regression(NamedTuple):
    column: int
    mix: np.ndarray  # that gives the residual
    square: float  # of the residual
    weak: bool


def _regressions(
    gram: np.ndarray, basis: Basis, order: Iterable[int], limit: float, skipped: Container[int] = ()
) -> Iterator[_Regression]:
    """Each numeric column that is not zero, on the intercept, the confounders' dummies and the sound columns before it.

    The caller may add a column to `skipped` when it is yielded, so that later ones are not regressed on it.
    """
    numeric = basis.numeric
    others = np.r_[0, numeric.stop : len(gram) - sum(column >= numeric.stop for column in basis.instruments)]
    dummies, gap = basis.dummies, numeric.stop - 1
    dummies = dummies if dummies == NO_DUMMIES else slice(dummies.start - gap, dummies.stop - gap)
    fixed = Inverse(gram[np.ix_(others, others)], dummies).whitener()
    count, squares = fixed.shape[1], gram.diagonal()
    axes = np.zeros((count + len(numeric), len(gram)))
    axes[:count, others] = fixed.T
    for column in order:
        if squares[column] > 0:
            along = axes[:count] @ gram[column]
            mix, square = -along @ axes[:count], float(squares[column] - along @ along)
            mix[column] += 1
            weak = not square > limit * (mix[1 : numeric.stop] ** 2 @ squares[1 : numeric.stop])
            yield _Regression(column, mix, square, weak)
            if not weak and column not in skipped:
                axes[count], count = mix / np.sqrt(square), count + 1


def _largest_first(gram: np.ndarray, basis: Basis) -> list[int]:
    """A wild value is then cancelled with small multiples, which leave the other rows well conditioned too."""
    return sorted(basis.numeric, key=lambda column: (column in basis.instruments, -np.frexp(gram[column, column])[1]))


def is_strained(gram: np.ndarray, basis: Basis, limit: float = STRAINED) -> bool:
    """Whether a solve with this Gram matrix could lose digits that matter, or a real direction."""
    if not basis.numeric:
        return False
    squares = gram.diagonal()[basis.numeric]
    regressions = _regressions(gram, basis, _largest_first(gram, basis), limit)
    slight = (squares > 0) & (squares < SMALLEST_SQUARE * limit / STRAINED)
    return bool(slight.any()) or any(found.weak for found in regressions)


def has_leaked(found: Residues) -> bool:
    """Whether a column that was dropped on other rows is not collinear on these."""
    return not found.within_rounding(margin=4).all()


def penalised(gram: np.ndarray, basis: Basis, penalty: np.ndarray | None) -> np.ndarray:
    """An l2 penalty on the original coefficients acts like one more row for each."""
    if penalty is None:
        return gram
    matrix = basis.matrix()
    return gram + (matrix * penalty) @ matrix.T


def choose_basis(start: Basis, measure: Callable[[MeasureDesign], DesignSums], penalty: np.ndarray | None) -> Basis:
    """First find the collinear columns, with wild rows shrunk. Then condition the rows as they are."""
    return conditioned(conditioned(start.plain(), measure, penalty, shrunk=True), measure, penalty)


def conditioned(
    basis: Basis,
    measure: Callable[[MeasureDesign], DesignSums],
    penalty: np.ndarray | None,
    shrunk: bool = False,
    ignored: Collection[int] = (),
) -> Basis:
    """Rounds until no column is weak. `ignored` columns stay as they are."""
    for _ in range(MOST_ROUNDS):
        gram, found = measure(MeasureDesign(basis, shrunk))
        gram = without(penalised(gram, basis, penalty), ignored)
        basis, weak = _improved(basis, gram, found if shrunk else None)
        if not weak:
            return basis
    raise ImpreciseError(basis.mixes[weak[0]])


def without(gram: np.ndarray, columns: Collection[int]) -> np.ndarray:
    """The Gram matrix as if these columns were zero."""
    kept = np.ones(len(gram))
    kept[list(columns)] = 0
    return gram * kept * kept[:, None] if len(columns) else gram


def _improved(basis: Basis, gram: np.ndarray, found: Residues | None) -> tuple[Basis, list[int]]:
    """One round. Also returns the columns that were replaced and must be measured again."""
    numeric, matrix, squares = basis.numeric, basis.matrix(), gram.diagonal()
    mixes, dropped, weak, faint = dict(basis.mixes), set(basis.dropped), [], []
    order = _largest_first(gram, basis) if found is None else numeric
    if found is not None:
        dropped |= {column for column in mixes if not squares[column]}
    for column, mix, square, is_weak in _regressions(gram, basis, order, WEAK, dropped):
        if found is not None and column in mixes and _is_collinear(found, column, square):
            dropped.add(column)
        elif is_weak:
            mixes[column] = mix @ matrix
            weak.append(column)
        elif found is not None and square < CLEAR**2 * found.stored[column]:
            faint.append(column)
        elif column in mixes or (found is None and squares[column] < 10 * SMALLEST_SQUARE):
            octaves = np.rint(np.log2(gram[0, 0] / squares[column]) / 2)  # to a mean square of about 1
            mixes[column] = matrix[column] * 2.0 ** (max(octaves, 0) if found is None else octaves)
    if faint and not weak:
        raise ImpreciseError(basis.mixes[faint[0]])
    return replace(basis, mixes=mixes, dropped=frozenset(dropped)), weak


def _is_collinear(found: Residues, column: int, square: float) -> bool:
    """What is left may be the rounding of the stored values, or that of the mix, which the other columns explain."""
    unexplained = square + 1e-10 * found.left[column]
    allowed = found.written[column] + (1e-3 * EPSILON) ** 2 * found.parts[column]
    return bool(found.within_rounding()[column] and unexplained <= allowed)
