"""One self-contained HTML page, with the verdict first."""

import base64
import functools
import io
from collections.abc import Callable
from importlib import resources
from typing import Any

from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike, atomic_write
from mpoqst.diagnostics import diagnose
from mpoqst.estimate import Estimate, FitWarning, ProcessEstimate
from mpoqst.io.inspection import describe_data
from mpoqst.measurements import ProcessData, StoredData
from mpoqst.models import State, as_state
from mpoqst.models.channels import as_channel
from mpoqst.models.overlaps import is_pure
from mpoqst.report import channel_plots, plots
from mpoqst.report.quantities import headline
from mpoqst.report.verdict import coverage
from mpoqst.uncertainty.intervals import Bootstrap

_MAX_TRAIN_DIM = 1024
_STATE_TITLE = "State tomography report"


def html_report(
    estimate: Estimate | ProcessEstimate,
    path: PathLike | None = None,
    *,
    data: StoredData | ProcessData | None = None,
    target: Any = None,
    errors: Bootstrap | None = None,
    title: str = _STATE_TITLE,
) -> str:
    """The report as text, also written to `path` if one is given. It loads nothing and runs no script.

    With `data` it checks the estimate against it and adds model-free values, with `target` the fidelity and, if it
    is pure, the error map, and with `errors`, from `bootstrap`, confidence intervals. A channel's report shows the
    transfer matrix of up to three qubits and the error rates along the chain.
    """
    import jinja2

    warnings, diagnosis = {warning.code: warning for warning in estimate.warnings}, None
    is_channel = isinstance(estimate, ProcessEstimate)
    if data is not None:
        is_its_kind = isinstance(data, ProcessData if is_channel else StoredData)
        if not is_its_kind or (data.n_sites, data.local_dim) != (estimate.n_sites, estimate.local_dim):
            raise InputError(f"{data!r:.100} is no stored data of the estimate's {estimate.n_sites} sites")
        diagnosis = diagnose(data.in_order(estimate.order), estimate._state, estimate.order)
        warnings = {warning.code: warning for warning in diagnosis} | warnings
    if target is not None:
        target = (as_channel if is_channel else as_state)(target, estimate.local_dim, estimate.n_sites, "target")
    quantities = headline(estimate, data, target, errors)
    if name := next((quantity.name for quantity in quantities if quantity.disagrees), None):
        message = f"the {name} differs from its model-free value. Fit a larger model, or use method='auto'."
        warnings.setdefault("underfit", FitWarning("underfit", message))

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string(resources.files(__package__).joinpath("report.html").read_text("utf-8")).render(
        title="Process tomography report" if is_channel and title == _STATE_TITLE else title,
        estimate=estimate,
        subject=estimate._title(),
        warnings=list(warnings.values()),
        coverage=coverage(estimate, diagnosis),
        quantities=quantities,
        has_data=data is not None,
        has_model_free=data is not None and not is_channel,
        has_intervals=errors is not None,
        fit=estimate._summary(),
        facts={} if data is None else describe_data(data),
        figures=[_picture(draw) for draw in _drawings(estimate, data, target)],
    )
    if path is not None:
        with atomic_write(path) as temporary:
            temporary.write_text(page, encoding="utf-8", errors="replace")
    return page


def _channel_drawings(estimate: ProcessEstimate, target: State | None) -> list[Callable[..., Any]]:
    is_small = estimate.local_dim ** (2 * estimate.n_sites) <= channel_plots.MAX_TRANSFER_SIZE
    is_gate = target is not None and is_pure(target)
    rates_from = target if is_gate else None
    has_rates = estimate.local_dim == 2 and (is_gate or estimate._fitted_unitary is not None)
    wanted: list[tuple[Callable[..., Any], bool]] = [
        (functools.partial(channel_plots.plot_error_rates, target=rates_from), has_rates),
        (channel_plots.plot_transfer_matrix, is_small),
        (functools.partial(channel_plots.plot_transfer_matrix, target=target), is_small and is_gate),
        (plots.plot_convergence, len(estimate.history) > 2),
    ]
    return [functools.partial(plot, estimate) for plot, is_wanted in wanted if is_wanted]


def _drawings(estimate: Estimate | ProcessEstimate, data: Any, target: State | None) -> list[Callable[..., Any]]:
    if isinstance(estimate, ProcessEstimate):
        return _channel_drawings(estimate, target)
    dim, is_chain = estimate.local_dim**estimate.n_sites, estimate.n_sites > 1
    wanted: list[tuple[Callable[..., Any], bool]] = [
        (functools.partial(plots.plot_error_map, target=target), is_chain and target is not None and is_pure(target)),
        (functools.partial(plots.plot_predictions, data=data), data is not None),
        (plots.plot_matrix, dim <= plots.MAX_MATRIX_DIM),
        (plots.plot_entropy, is_chain),
        (plots.plot_correlations, is_chain),
        (plots.plot_bonds, is_chain and (dim <= _MAX_TRAIN_DIM or not estimate._state.is_dense)),
        (plots.plot_convergence, len(estimate.history) > 2),
    ]
    return [functools.partial(plot, estimate) for plot, is_wanted in wanted if is_wanted]


def _picture(draw: Callable[..., Any]) -> tuple[str, str]:
    """A plot's title, and its PNG in base64."""
    from matplotlib.figure import Figure

    figure, image = Figure(figsize=(4.6, 3.2), layout="constrained"), io.BytesIO()
    ax = draw(ax=figure.add_subplot())
    figure.savefig(image, format="png", dpi=160, metadata={"Software": None})
    return ax.get_title("left"), base64.b64encode(image.getvalue()).decode()
