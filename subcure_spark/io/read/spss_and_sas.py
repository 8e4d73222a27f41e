"""Read SPSS and SAS files through pyreadstat."""

import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from subcure_spark.errors import InputError
from subcure_spark.io.read.files import Fetch, File, only_file
from subcure_spark.io.read.labelled import LabelledFile, labelled_table, shown
from subcure_spark.io.read.loaded import Loaded
from subcure_spark.spec.needs import Needs
from subcure_spark.spec.read_options import ReadOptions


def read(files: Sequence[File], fetch: Fetch, options: ReadOptions, needs: Needs) -> Loaded:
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
                frame, meta = pyreadstat.read_sav(str(path), encoding=options.encoding, user_missing=True)
            else:
                reader = pyreadstat.read_xport if data.startswith(b"HEADER") else pyreadstat.read_sas7bdat
                frame, meta = reader(str(path), encoding=options.encoding)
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
    return labelled_table(LabelledFile(frame, labels, gaps), options, needs)


def _take_missing(frame: Any, name: str, ranges: Sequence[dict], labels: dict) -> Counter[str]:
    """Make the values that the file declares as missing null, and count them."""
    counts = frame[name].value_counts()
    codes = [code for code in counts.index.tolist() if any(span["lo"] <= code <= span["hi"] for span in ranges)]
    frame[name] = frame[name].mask(frame[name].isin(codes))
    return Counter(
        {shown(code) + (f" {labels[code]!r}" if code in labels else ""): int(counts[code]) for code in codes}
    )
