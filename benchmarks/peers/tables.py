"""The records, as the manual's tables."""

import itertools
import operator

from harness.formats import Rows, duration, plus_minus
from harness.records import records


def people() -> Rows:
    """One row for each task and number of trials. The times are those of the first seed."""
    yield ["Task, and peer", "Trials", "Peer's error", "jidad's, over the peer's, by seed",
           "Peer's decision", "jidad's decision", "jidad's training"]  # fmt: skip
    found = [record for _, record in records("people")]
    for _, group in itertools.groupby(found, operator.itemgetter("task")):
        first, *_ = seeds = list(group)
        times = [duration(first["timings"][tool]) for tool in ("peer", "jidad")]
        name, costs = (
            "{task}, {peer} {version}".format(**first),
            [*times, f"{first['seconds']:.0f} s"],
        )
        for row, trials in enumerate(first["marks"]):
            ratios, errors = zip(*(record["ratios"][row] for record in seeds), strict=True)
            theirs = "{:.3f} ± {:.3f}".format(*first["errors"]["peer"][row])
            ours = f"{', '.join(f'{ratio:.2f}' for ratio in ratios)} ± {max(errors):.2f}"
            yield ["" if row else name, trials, theirs, ours, *(["", "", ""] if row else costs)]


def questplus() -> Rows:
    yield ["Rule", "Time of a decision", "Designs that match those of questplus"]
    for _, record in records("questplus"):
        same = "{same} of {decisions}".format(**record["agreement"])
        for name, timing in record["timings"].items():
            yield [name, duration(timing), same if name == "greedy" else ""]


def pytorch() -> Rows:
    yield ["Model", "GFLOP", "jidad", "PyTorch", "Speed-up", "jidad's share", "PyTorch's share",
           "jidad compiles in"]  # fmt: skip
    for _, record in records("pytorch"):
        for name, race in record["models"].items():
            ours, theirs, work = race["jidad"], race["pytorch"], race["operations"]
            shares = [f"{work / t['seconds'] / record['rate']:.0%}" for t in (ours, theirs)]
            ratio = f"{theirs['seconds'] / ours['seconds']:.2f}"
            times, wait = (duration(ours), duration(theirs)), duration(race["compilation"])
            yield [name, f"{work / 1e9:.1f}", *times, ratio, *shares, wait]


def pyro() -> Rows:
    yield ["Library", "sNMC", "Time", "Relative time"]
    for _, record in records("pyro"):
        for name, timing in record["timings"].items():
            ratio = timing["seconds"] / record["timings"]["jidad"]["seconds"]
            yield [name, plus_minus(*record["estimates"][name]), duration(timing), f"{ratio:.1f}"]


TABLES = {table.__name__: table for table in (people, questplus, pytorch, pyro)}
