"""Read a Stata file."""

import io
import warnings
from collections import Counter
from collections.abc import Sequence

from subcure_spark.errors import InputError
from subcure_spark.io.read.formats.value_labels import LabelledFile, labelled_table
from subcure_spark.io.read.listing import Fetch, File, only_file
from subcure_spark.io.read.source import Source
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.read_options import ReadOptions

_DOT = 2_147_483_621  # the key of "." among value labels. ".a" to ".z" follow it


def read(files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: ColumnRoles) -> Source:
    data = only_file(files, fetch)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            file = _parsed(data)
    except MemoryError:
        raise
    except Exception as problem:  # pandas passes on whatever a damaged file makes its parser raise
        raise InputError(f"{files[0].name!r} cannot be read as a Stata file ({problem}). Save it again.") from None
    return labelled_table(file, options, needs)


def _parsed(data: bytes) -> LabelledFile:
    from pandas.io.stata import StataReader

    with StataReader(io.BytesIO(data)) as reader:
        frame, sets = reader.read(convert_categoricals=False), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        used = getattr(reader, "_lbllist", None) or getattr(reader, "lbllist", frame.columns)
    labels = {column: sets[name] for column, name in zip(frame.columns, used, strict=True) if name in sets}
    gaps: dict[str, Counter[str]] = {}
    if wanted := [name for name in frame if frame[name].dtype.kind == "f" and frame[name].isna().any()]:
        with StataReader(io.BytesIO(data)) as reader:
            marked = reader.read(convert_categoricals=False, convert_missing=True, convert_dates=False, columns=wanted)
        for name in wanted:
            kinds = Counter(map(str, marked[name][frame[name].isna().to_numpy()]))
            gaps[name] = Counter({_named(kind, labels.get(name, {})): n for kind, n in kinds.items() if len(kind) == 2})
    return LabelledFile(frame, labels, gaps)


def _named(kind: str, labels: dict) -> str:
    label = labels.get(_DOT + 1 + ord(kind[1]) - ord("a"))
    return kind if label is None else f"{kind} {label!r}"
