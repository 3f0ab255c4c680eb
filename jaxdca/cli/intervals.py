"""`jaxdca intervals`."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments.containers import column_names
from ..arguments.labels import first_few
from ..regression.inference.intervals import intervals
from ..regression.inference.result import Intervals
from ..regression.table.preparation.prepared import changes
from . import output
from .dataset import Dataset
from .messages import exit_status, telling_warnings
from .source import check_destinations, read_source
from .tables import as_spelled, listed_names


def report_intervals(args: argparse.Namespace) -> int:
    """Run the command, and return the exit status."""
    check_destinations(args.file, args.output, args.plot)
    figure = args.plot and output.new_figure(args.plot)
    source, data, options = read_source(args)
    names = data.names.tolist()
    asked = [as_spelled(names, name) for name in listed_names(args.columns, names)]
    options |= {"level": args.level, "groups": data.groups, "reference": _references(args.reference, names)}
    with telling_warnings() as caught:
        found = _intervals(data, asked, options)
        if args.output:
            table = found._table()
            rows = zip(map(output.as_text, found.names), *(values.tolist() for values in table.values()), strict=True)
            output.write_table(args.output, ["name", *table], rows, found.names)
        if figure:
            found.plot(figure.add_subplot())
            output.write_figure(args.plot, figure)
        print(f"{source}: {data.X.shape[0]} rows, {len(names)} columns; {args.loss} loss")
        for line in changes((found.preparation or {}).items()):
            print(line)
        if found.classes is not None:
            print(f"positive class: {found.classes[1]}")
        print(f"\n{found.summary(None if asked else 40)}", flush=True)
    return exit_status(caught)


def _references(pairs: list[str], names: list[str]) -> dict[str, str]:
    references = {}
    for pair in pairs:
        if "=" not in pair:
            raise ValueError(f"--reference takes COLUMN=LEVEL, not {pair!r}")
        name = max((name for name in names if pair.startswith(f"{name}=")), key=len, default=pair.partition("=")[0])
        references[as_spelled(names, name)] = pair[len(name) + 1 :]
    return references


def _intervals(data: Dataset, asked: list[str], options: dict[str, Any]) -> Intervals:
    if column_names(data.X) is not None:
        return intervals(data.X, data.y, asked or None, **options)
    places = {name: j for j, name in enumerate(data.names)}
    for name in asked:
        if name not in places:
            raise ValueError(f"--columns names {name!r}, but the features are {first_few(list(places))}")
    columns = np.array([places[name] for name in asked or places])
    return replace(intervals(data.X, data.y, columns, **options), names=data.names[columns])
