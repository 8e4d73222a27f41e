"""Read SPSS and SAS files through pyreadstat."""

import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import time
from functools import partial
from pathlib import Path
from typing import Any

from subcure_spark.errors import InputError
from subcure_spark.io.read.formats.value_labels import LabelledFile, labelled_table, shown
from subcure_spark.io.read.listing import Fetch, File, only_file
from subcure_spark.io.read.source import Source
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.read_options import ReadOptions


def read(files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: ColumnRoles) -> Source:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"Reading {files[0].name!r} needs pyreadstat. Install subcure-spark with its [spss-sas] extra."
        ) from None
    data = only_file(files, fetch)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(data)
        try:
            if data.startswith(b"$FL"):
                reader = partial(pyreadstat.read_sav, user_missing=True)
            else:
                reader = pyreadstat.read_xport if data.startswith(b"HEADER") else pyreadstat.read_sas7bdat
            reader = partial(reader, str(path), encoding=options.encoding)
            frame, meta = reader()
            durations = _long_durations(frame, reader)
        except MemoryError:
            raise
        except Exception as problem:  # its own errors, and those of decoding
            raise InputError(
                f"{files[0].name!r} cannot be read as SPSS or SAS data ({problem}). Save it again, or try --encoding."
            ) from None
    labels = meta.variable_value_labels
    gaps = {
        name: _take_missing(frame, name, ranges, labels.get(name, {})) for name, ranges in meta.missing_ranges.items()
    }
    kind, frame = ("seconds", frame.assign(**durations)) if needs.rules > 1 else ("cut_durations", frame)
    guesses = {kind: dict.fromkeys(durations, True)} if durations else {}
    return labelled_table(LabelledFile(frame, labels, gaps, guesses), options, needs)


def _long_durations(frame: Any, reader: Callable[..., Any]) -> dict[str, Any]:
    """In seconds: the columns that pyreadstat made times of day of, although they are negative or pass 24 hours."""
    names = [name for name in frame if any(isinstance(value, time) for value in frame[name].dropna()[:1])]
    seconds = reader(usecols=names, disable_datetime_conversion=True)[0] if names else {}
    return {name: seconds[name] for name in names if not seconds[name].dropna().between(0, 86_400, "left").all()}


def _take_missing(frame: Any, name: str, ranges: Sequence[dict], labels: dict) -> Counter[str]:
    """Make the values that the file declares as missing null, and count them."""
    counts = frame[name].value_counts()
    codes = [code for code in counts.index.tolist() if any(span["lo"] <= code <= span["hi"] for span in ranges)]
    frame[name] = frame[name].mask(frame[name].isin(codes))
    return Counter(
        {shown(code) + (f" {labels[code]!r}" if code in labels else ""): int(counts[code]) for code in codes}
    )
