"""The records, as the manual's tables."""

from harness.formats import Rows, duration, plus_minus
from harness.records import records


def people() -> Rows:
    yield ["Task", "Seed", "Trials", "Peer's error", "jidad's error", "jidad's, over the peer's"]
    for _, record in records("people"):
        errors = record["errors"]
        for trials, theirs, ours, ratio in zip(
            record["marks"], errors["peer"], errors["jidad"], record["ratios"], strict=True
        ):
            both = (f"{value:.3g} ± {error:.2g}" for value, error in (theirs, ours))
            yield [record["task"], record["seed"], trials, *both, "{:.2f} ± {:.2f}".format(*ratio)]


def people_times() -> Rows:
    yield ["Task", "Seed", "Peer", "Its decision", "jidad's decision", "jidad's training"]
    for _, record in records("people"):
        times = (duration(record["timings"][tool]) for tool in ("peer", "jidad"))
        peer = f"{record['peer']} {record['version']}"
        yield [record["task"], record["seed"], peer, *times, f"{record['seconds']:.0f} s"]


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


TABLES = {table.__name__: table for table in (people, people_times, questplus, pytorch, pyro)}
