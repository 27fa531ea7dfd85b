"""The command line. JAX is imported only once a command runs, so that `--help` is quick."""

import signal
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import cyclopts

from jidad import __version__
from jidad.cli import bench, develop, exporting, planning, process
from jidad.cli.output import say
from jidad.errors import JidadError, JidadWarning

app = cyclopts.App(
    name="jidad",
    help="Train a policy that chooses each next experiment, and then use it.",
    version=__version__,
    default_parameter=cyclopts.Parameter(negative=()),
    suppress_keyboard_interrupt=False,
    result_action="return_value",
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "check": develop.check,
    "train": develop.train,
    "evaluate": develop.evaluate,
    "compare": develop.compare,
    "forecast": planning.forecast,
    "next": bench.next_design,
    "infer": bench.infer,
    "experiment": bench.experiment,
    "report": planning.report,
    "replan": bench.replan,
    "export": exporting.export,
}
for order, (name, command) in enumerate(_COMMANDS.items()):
    app.command(command, name=name, sort_key=order)


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status. A user's mistake is one message, on stderr."""
    if arguments is None:  # the process is ours
        process.take_over()
    with warnings.catch_warnings():
        warnings.simplefilter("default", JidadWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, exit_on_error=False, print_error=False)
        except cyclopts.CycloptsError as error:
            say(f"error: {error} See `jidad --help`.")
            return 2
        except BrokenPipeError:
            return 1
        except (JidadError, OSError) as error:
            say(f"error: {error}")
            return 1
        except KeyboardInterrupt as stop:
            say(str(stop) or "Stopped.")
            return 128 + getattr(stop, "signal", signal.SIGINT)
    return 0


def _show_warning(message: Warning | str, *details: Any, **named: Any) -> None:
    say(f"warning: {message}")
