"""Files that are not text tables: Parquet is read, and the others are named."""

import io
import json
import re

from ..arguments.containers import pandas

_OTHERS = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a workbook or a zip archive",
    rb"ARROW1|FEA1": "a Feather or Arrow file",
    rb"\x89HDF": "an HDF5 file",
    rb"SQLite format 3": "an SQLite database",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"RD[XA][23]\n|X\n\x00": "an R data file",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00": "a Stata file",
    rb"\$FL[23]": "an SPSS file",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*": "a SAS file",
    rb"MATLAB \d": "a MATLAB file",
    rb"Obj\x01": "an Avro file",
    rb"ORC[\x00-\x08\x0b-\x0c\x0e-\x1f]": "an ORC file",
    rb"%PDF-": "a PDF document",
    rb"\x28\xb5\x2f\xfd": "compressed by Zstandard",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"(?i:\s*(<\?xml|<!doctype html|<html))": "an XML or HTML document",
    rb"(?i:(%[^\n]*\n|\s)*@relation\s)": "an ARFF file",
}


def refuse_other_formats(data: bytes) -> None:
    head = data[:65536].removeprefix(b"\xef\xbb\xbf")
    kind = next((name for pattern, name in _OTHERS.items() if re.match(pattern, head)), None)
    if kind is None and _is_json(data):
        kind = "JSON"
    if kind is not None:
        raise ValueError(f"this is {kind}; save the table as CSV or Parquet")


def _is_json(data: bytes) -> bool:
    """Return whether the whole is an object or a list, or its first line is one."""
    if not re.match(rb"(\xef\xbb\xbf)?\s*[\[{]", data):
        return False
    for part in data.lstrip().partition(b"\n")[0], data:
        try:
            json.loads(part)
        except (ValueError, RecursionError):
            continue
        return True
    return False


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"PAR1"))


def parquet_as_text(data: bytes) -> str:
    """Return the table as CSV, so that its cells are read like any others. No digit of a float64 is lost."""
    pandas("reading Parquet")
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise ImportError("reading Parquet needs pyarrow: pip install pyarrow") from error
    try:
        table = pyarrow.parquet.read_table(io.BytesIO(data))
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet data is damaged or cut short: {error}") from error
    for field in table.schema:
        if pyarrow.types.is_nested(field.type):
            raise ValueError(f"column {field.name!r} holds lists or records, and not single values")
    table = table.drop_columns([name for name in table.column_names if name.startswith("__index_level_")])
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    singles = frame.select_dtypes("float32").columns
    return frame.astype(dict.fromkeys(singles, float)).to_csv(index=False, lineterminator="\n")
