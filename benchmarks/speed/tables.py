"""The records, as the manual's tables."""

from harness.formats import Rows, duration
from harness.records import records


def speed() -> Rows:
    yield ["What", "Time", "Cores"]
    for name, record in records("speed"):
        for what, timing in record["timings"].items() if name not in ("cold", "deployment") else ():
            note = f"; peak {timing['peak_gigabytes']} GB" if "peak_gigabytes" in timing else ""
            yield [what, duration(timing) + note, record["hardware"]["cores"]]


def cold() -> Rows:
    yield ["Budget", "The command takes", "Steps, by seed", "Score, by seed"]
    for _, record in records("speed_cold"):
        for budget, timing in record["timings"].items():
            lowers, errors, steps = zip(*timing["scores"], strict=True)
            scores = f"{', '.join(f'{lower:.2f}' for lower in lowers)} ± {max(errors):.2f}"
            yield [budget, duration(timing), "; ".join(f"{count:,}" for count in steps), scores]


def growth() -> Rows:
    yield ["Ten times the", "Time of a step", "Working memory"]
    for _, record in records("growth"):
        for name, (first, *_, last) in record["series"].items():
            memory = f"{first['megabytes']:.1f} to {last['megabytes']:.1f} MB"
            yield [name, f"{duration(first)} to {duration(last)}", memory]


def exported() -> Rows:
    yield [
        "Model",
        "Design error",
        "Error of means, in sds",
        "Decision",
        "Design alone",
        "In Chromium",
        "ONNX",
        "Start",
    ]
    for _, record in records("export"):
        for name, row in record["models"].items():
            design = (
                f"{row['design_error']:.0e}"
                if "design_error" in row
                else "{differ} of {designs} differ ({differ_in_a_batch})".format(**row)
            )
            browser = (
                f"{row['browser_milliseconds']:.2f} ms" if "browser_milliseconds" in row else ""
            )
            times = (f"{row[f'{part}_microseconds']:.0f} µs" for part in ("decision", "bare"))
            yield [
                name,
                design,
                f"{row['mean_error_in_sd']:.3f}",
                *times,
                browser,
                f"{row['onnx_megabytes']:.2f} MB",
                f"{row['start_ratio']:.2f}",
            ]


TABLES = {"speed": speed, "cold": cold, "growth": growth, "exported": exported}
