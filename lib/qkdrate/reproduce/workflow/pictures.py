"""The workflow's pictures: the paper's figures, and the scans."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qkdrate.reports import plots
from qkdrate.reproduce.workflow import fingerprints, paths
from qkdrate.reproduce.workflow.config import Curve, FigureSpec, Scan
from qkdrate.reproduce.workflow.tables import read_details, read_points

_MOST_LABELS = 12
_ONLY_CONIC_COLOUR = "#d1495b"


def line_style(curve: Curve) -> dict[str, Any]:
    is_baseline = curve.task.request.method == "phase-error"
    line = curve.line or ("dashed" if is_baseline else "solid")
    return {"color": curve.colour, "linestyle": _dashes(line)}


def _dashes(line: str) -> Any:
    return (0, (3.5, 2)) if line == "dashed" else line


def _label(curve: Curve) -> str:
    if curve.label is not None:
        return plots.with_powers(curve.label)
    request = curve.task.request
    epsilon = curve.task.values.get("epsilon") or 0.0
    if isinstance(epsilon, tuple):
        return plots.as_text(curve.name)
    mantissa, exponent = f"{epsilon:.2e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g} \times "
    value = rf"{factor}10^{{{int(exponent)}}}" if epsilon else "0"
    return rf"$\epsilon = {value}$, {request.method.replace('-', ' ')}"


def draw_figure(spec: FigureSpec) -> None:
    tables = {curve.name: read_points(curve.name) for curve in spec.curves}
    with plots.canvas() as figure:
        # Formulas are parsed anew for each resolution and each layout, which is most of the time.
        FigureCanvasAgg(figure)
        figure.set_dpi(300)
        axes = figure.subplots()
        for curve in spec.curves:
            points = np.reshape(tables[curve.name], (-1, 2))
            if curve.is_coarse:
                points = plots.smoothed(points, read_details(curve.name)[1]["key_ends_km"])
            axes.plot(*points.T, label=_label(curve), **line_style(curve))
        for line, meaning in spec.lines.items():
            axes.plot(
                [], [], color="0.4", linestyle=_dashes(line), label=plots.with_powers(meaning)
            )
        longest = max((points[-1][0] for points in tables.values() if points), default=1)
        if spec.shows_repeaterless_bound:
            _draw_repeaterless_bound(axes, spec.curves[0], 1.04 * longest)
        plots.rate_axes(axes, "distance", [0, 1.04 * longest])
        highest = max((rate for points in tables.values() for _, rate in points), default=0)
        if highest > spec.floor:
            axes.set_ylim(spec.floor, 2 * highest)
        if spec.title is not None:
            axes.set_title(plots.with_powers(spec.title), fontsize=9, y=1)
        plots.place_legend(axes)
        figure.set_layout_engine(None)
        _save(figure, paths.FIGURES, spec.name, fingerprints.of_figure(spec))


def _draw_repeaterless_bound(axes: Axes, curve: Curve, longest: float) -> None:
    """−log₂(1 − η) for the curve's fibre, with perfect detectors (arXiv:1510.08863)."""
    attenuation, further = (float(curve.task.values.ball(n)) for n in ("attenuation", "loss_db"))
    distances = np.linspace(0, longest, 200)[1:]
    transmittances = 10 ** (-(attenuation * distances + further) / 10)
    bound = -np.log1p(-transmittances) / math.log(2)
    axes.plot(distances, bound, color="0.4", linestyle="dotted", label="repeaterless bound")


def _save(figure: Figure, folder: Path, name: str, fingerprint: str) -> None:
    folder.mkdir(exist_ok=True)
    for path in paths.pictures(folder, name):
        plots.save(figure, path, fingerprint)


def draw_scan(scan: Scan) -> None:
    import pandas

    table_path, _ = paths.scan_files(scan.name)
    shape = (len(scan.tasks), *map(len, scan.grid.values()))
    rates = (
        pandas.read_csv(table_path, usecols=["rate"], skip_blank_lines=False)["rate"]
        .to_numpy()
        .reshape(shape)
    )
    by_method = {task.request.method: grid for task, grid in zip(scan.tasks, rates, strict=True)}
    panels = len(by_method) if scan.plot == "heatmap" else 1
    with plots.canvas(4.8 * panels, 3.6) as figure:
        row = figure.subplots(1, panels, squeeze=False)[0]
        if scan.plot == "curves":
            _scan_curves(row[0], scan, by_method)
        elif scan.plot == "gain":
            _gain_map(figure, row[0], scan, by_method["conic"], by_method["phase-error"])
        else:
            for axes, (method, method_rates) in zip(row, by_method.items(), strict=True):
                _heat_map(figure, axes, scan, method_rates, rates, plots.RATE_LABEL)
                axes.set_title(f"{method} (white: no key, or a failed point)", fontsize=9)
        _save(figure, paths.SCANS, scan.name, fingerprints.of_scan_picture(scan))


def _scan_curves(axes: Axes, scan: Scan, by_method: dict[str, np.ndarray]) -> None:
    *others, (name, values) = scan.grid.items()
    order = np.argsort(values)
    for method, rates in by_method.items():
        for number, index in enumerate(np.ndindex(rates.shape[:-1])):
            words = [f"{key} = {grid[i]:g}" for (key, grid), i in zip(others, index, strict=True)]
            axes.plot(
                np.array(values)[order],
                np.where(rates[index] > 0, rates[index], np.nan)[order],
                color=f"C{number % 10}",
                linestyle="--" if method == "phase-error" else "-",
                label=plots.as_text(", ".join([*words, method])),
            )
    plots.rate_axes(axes, name, values)
    if len(axes.lines) <= _MOST_LABELS:
        plots.place_legend(axes)


def _mesh(axes: Axes, scan: Scan, cell_values: np.ndarray, **style: Any) -> Any:
    """Colour a cell for each point of a two-parameter grid. The first parameter runs upward."""
    (up, rows), (across, columns) = scan.grid.items()
    ordered = cell_values[np.argsort(rows)][:, np.argsort(columns)]
    boundaries = [_cell_boundaries(values) for values in (columns, rows)]
    axes.set(xlabel=plots.axis_label(across), ylabel=plots.axis_label(up))
    axes.set_xscale("log" if plots.is_logarithmic(columns) else "linear")
    axes.set_yscale("log" if plots.is_logarithmic(rows) else "linear")
    return axes.pcolormesh(*boundaries, np.ma.masked_invalid(ordered), rasterized=True, **style)


def _cell_boundaries(values: list[float]) -> np.ndarray:
    is_logarithmic = plots.is_logarithmic(values)
    centres = np.log(sorted(values)) if is_logarithmic else np.array(sorted(values))
    if len(centres) == 1:
        return np.asarray(centres[0] + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1))
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    boundaries = (padded[1:] + padded[:-1]) / 2
    return np.asarray(np.exp(boundaries) if is_logarithmic else boundaries)


def _heat_map(
    figure: Figure, axes: Axes, scan: Scan, cell_values: np.ndarray, span: np.ndarray, label: str
) -> None:
    """Draw positive values in colour, on a log scale that covers those of `span`."""
    positive = span[span > 0]
    norm = LogNorm(positive.min(), positive.max() * 1.001) if len(positive) else LogNorm(0.1, 1)
    mesh = _mesh(axes, scan, np.where(cell_values > 0, cell_values, math.nan), norm=norm)
    figure.colorbar(mesh, ax=axes, label=label)


def _gain_map(
    figure: Figure, axes: Axes, scan: Scan, conic: np.ndarray, baseline: np.ndarray
) -> None:
    """Draw by how many percent the conic rate exceeds the phase-error rate."""
    gain = 100 * (conic / np.where(baseline > 0, baseline, math.nan) - 1)
    gain = np.maximum(gain, 1e-3)
    _heat_map(figure, axes, scan, gain, gain, "Gain of conic over phase error (%)")
    only_conic = np.where((conic > 0) & (baseline == 0), 1, math.nan)
    _mesh(axes, scan, only_conic, cmap=ListedColormap([_ONLY_CONIC_COLOUR]))
    handles = [
        Patch(facecolor=_ONLY_CONIC_COLOUR, label="only conic gives key"),
        Patch(facecolor="white", edgecolor="0.3", label="no key"),
    ]
    axes.legend(
        handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False
    )
