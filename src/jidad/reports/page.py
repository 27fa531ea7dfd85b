"""The page itself. Its figures are inside it, and all that users wrote is escaped."""

import base64
import datetime
import io
from collections.abc import Callable
from importlib import resources

import jinja2
from matplotlib.figure import Figure

from jidad.display import printable
from jidad.figures import fits, posteriors
from jidad.figures.canvas import panels
from jidad.figures.pairs import pairs
from jidad.reports import words
from jidad.reports.findings import Findings

_MOST_PANELS = 12
_INCHES = 7.0  # across a printed page


def page(findings: Findings, title: str) -> str:
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    template = resources.files("jidad.reports").joinpath("page.html").read_text("utf-8")
    task, posterior = findings.task, findings.posterior
    many = max(len(posterior.columns), len(task.outcome_columns)) > _MOST_PANELS
    return environment.from_string(template).render(
        title=title,
        date=datetime.date.today().isoformat(),
        task=task,
        account=findings.account,
        estimates=words.estimates(findings),
        probabilities=words.probabilities(findings),
        checks=words.checks(findings),
        data=words.data(findings),
        pilot=words.pilot(findings),
        methods=words.methods(findings),
        references=words.REFERENCES,
        predicts=findings.predicted is not None,
        many=many and _MOST_PANELS,
        marginals=_picture(findings, _marginals),
        pairs=_picture(findings, _pairs),
        fits=_fit_pictures(findings),
    )


def _picture(
    findings: Findings, draw: Callable[[Findings, Figure], object]
) -> dict[str, str] | None:
    figure = Figure(layout="constrained", dpi=200)
    draw(findings, figure)
    if not figure.axes:
        return None
    figure.savefig(content := io.BytesIO(), format="png", metadata={"Software": None})
    width = min(100, round(85 * figure.get_figwidth() / _INCHES))
    return {"png": base64.b64encode(content.getvalue()).decode(), "width": f"{width}%"}


def _marginals(findings: Findings, figure: Figure) -> None:
    names = [column.name for column in findings.posterior.columns][:_MOST_PANELS]
    posteriors.beside_prior(findings.posterior, findings.prior, names, panels(len(names), figure))


def _pairs(findings: Findings, figure: Figure) -> None:
    pairs(findings.posterior, findings.draws, figure)


def _fit_pictures(findings: Findings) -> list[dict[str, str] | None]:
    """One against each element of the design, if there are few; and otherwise against the step."""
    task, history = findings.task, findings.posterior.history
    size, count = len(task.design_columns), min(len(task.outcome_columns), _MOST_PANELS)

    def against(across: int | None) -> Callable[[Findings, Figure], object]:
        def draw(findings: Findings, figure: Figure) -> None:
            axes = panels(count, figure)
            if count == 1:
                figure.set_size_inches(6, 3.4)
            fits.fit(task, history, findings.predicted, axes, across)

        return draw

    return [_picture(findings, against(i)) for i in (range(size) if size * count <= 6 else [None])]
