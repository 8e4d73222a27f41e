"""Fuzz with atheris: python tests/fuzzing.py text|formula [libFuzzer's flags]

Every input must give a result or an `InputError`. Each other kind of error is printed once, with its input.
"""

import gzip
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["subcure_spark.io", "subcure_spark.spec", "subcure_spark.design.formula"]):
    import subcure_spark.io.read.csv.text  # noqa: F401

    from subcure_spark import InputError, Query, Target, repair
    from subcure_spark.io.read.files import read_local
    from subcure_spark.spec.claim import ColumnRoles
    from subcure_spark.spec.read_options import ReadOptions

from models import panel

ROWS = ["1,2.5,Bern,2024-01-31", '0,"1,234.5",NA,31.01.2024', "1,-3e2,bern,Jan 2 2024", "0,(5),,", "1,$7,Oslo,"] * 2
TABLE = "\n".join(["t,y,x,when", *ROWS, ""])
TEXTS = [
    TABLE.encode(),
    TABLE.encode("utf-16"),
    gzip.compress(TABLE.encode()),
    ("Title\n\n" + TABLE + "Total,9,,\nSource: made up\n").replace("\n", "\r\n").encode("utf-8-sig"),
    "sep=;\nt;y;x\nja;1,5;Zürich\nnein;1.234,5;12:30\nja;5;3 kg\n".encode("cp1252"),
    b't\ty\tx\n1\t0\t1.5\t"a\nb"\n2\t1\t2\t"c \\" d"\n3\t1\tinf\t007\n',
    b't,y,x\nArm?,Score?,Age?\n"{""ImportId"":""1""}","{""ImportId"":""2""}",\n1,yes,2024-01-01T10:00:00+02:00\n0,no,\n',
]
FORMULAS = [
    "y ~ t + x + C(group)",
    "np.log(w) ~ t*z + I(x**2) + x:C(period) | unit",
    "y ~ x + `w` | unit^period + group | t ~ z + lottery",
    "I(y > 0) ~ t + C(group, Treatment('b')) + (x + z)**2 - x:z + np.where(x > 1, 1, 0)",
    "y ~ t + np.sqrt(abs(x)) + I((group == 'a') & ~(period >= 2)) + I(x // 2 % 3) + group/x + np.exp(-z)",
]
WORDS = [*"~+-*/:|^()`'\",%<>&", "**", "==", "C(", "I(", "np.", "1e308", "True", "None", "Total", "NA", "\r", "\t", ";"]
OPTIONS = [{}, {}, {"decimal": "comma"}, {"date_order": "dmy"}, {"missing": ["-9", "x"]}, {"skip_lines": 1}]
NEEDS = [
    ColumnRoles.of(Query("t", "y", ["x", "when"]), None),
    ColumnRoles.of(Query("t", "y", categorical=["x"]), "when"),
]
FOLDER, FRAME, seen = Path(tempfile.mkdtemp()), panel(40, units=5), set()


def text(data):
    """The first byte chooses the options and the roles."""
    choice = data[0] if data else 0
    (FOLDER / "in.csv").write_bytes(data[1:])
    options, needs = ReadOptions(**OPTIONS[choice % len(OPTIONS)]), NEEDS[choice // 7 % 2]
    read_local(str(FOLDER / "in.csv"), options, needs).table.data.validate(full=True)


def formula(data):
    query = Query.from_formula(data.decode(errors="ignore"), "t")
    str(repair(FRAME, query, Target.at_most(1e300), bound="none"))


def main(name, *flags):
    def attempt(data):
        try:
            {"text": text, "formula": formula}[name](data)
        except InputError:
            pass
        except Exception as error:
            place = [frame for frame in traceback.extract_tb(error.__traceback__) if "subcure" in frame.filename][-1:]
            if (kind := (type(error).__name__, *(f"{frame.filename}:{frame.lineno}" for frame in place))) not in seen:
                seen.add(kind)
                print("FOUND", kind, str(error)[:200], data, flush=True)

    (corpus := FOLDER / "corpus").mkdir()
    seeds = [b"\0" + each for each in TEXTS] if name == "text" else [each.encode() for each in FORMULAS]
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in WORDS)
    (FOLDER / "words").write_text("".join(f'"{word}"\n' for word in escaped))
    warnings.simplefilter("ignore")
    settings = [
        f"-dict={FOLDER / 'words'}",
        "-max_len=600",
        "-len_control=0",
        "-timeout=20",
        f"-artifact_prefix={FOLDER}/",
    ]
    atheris.Setup([sys.argv[0], str(corpus), *settings, *flags], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
