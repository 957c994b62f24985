"""Rate curves as pictures. They need no display or LaTeX, and are the same on every run."""

import io
import os
import re
import textwrap
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qkdrate.api.curve import scanned_names
from qkdrate.api.results import KeyRate
from qkdrate.core.errors import InputError
from qkdrate.core.kernel.balls import Floats
from qkdrate.files.atomic import check_writable, replacing
from qkdrate.protocol.parameter_table import PARAMETERS
from qkdrate.reports.service_plots import draw_blocks, draw_pass, is_pass

if TYPE_CHECKING:
    import pandas

RATE_LABEL = "Secret-key rate (bits per pulse)"
_FORMATS = {"png": {"Software": None}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
_AXIS_LABELS = {name: row.axis_label for name, row in PARAMETERS.items() if row.axis_label}
_STYLE_IS_GLOBAL = threading.RLock()
_DASHES = ("-", "--", "-.", ":")
_METHOD_DASHES = {"conic": "-", "phase-error": "--"}
_MAX_LEGEND = 12
_STYLE: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # the second has more of what users type
    "mathtext.fontset": "stix",
    "font.size": 10,
    "legend.fontsize": 8,
    "legend.fancybox": False,
    "legend.framealpha": 1,
    "legend.edgecolor": "0.3",
    "lines.linewidth": 1.1,
    "axes.linewidth": 0.6,
    "patch.linewidth": 0.5,
    "grid.color": "0.85",
    "grid.linewidth": 0.5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "pdf.fonttype": 42,
    "svg.hashsalt": "qkdrate",
}


def plot(
    curves: "pandas.DataFrame | Mapping[str, pandas.DataFrame] | KeyRate",
    path: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw key rates against the scanned parameter, and return the Matplotlib figure.

    Args:
        curves: A table that `curve` returned, or a dict of such tables by their labels. Or what
            `length` returned for blocks, or `rate` for a loss profile.
        path: A .png, .pdf or .svg file to write. By default nothing is written.

    Example:
        >>> import qkdrate
        >>> ideal = qkdrate.curve("bb84", [0, 50, 100])
        >>> leaky = qkdrate.curve("bb84", [0, 50, 100], epsilon=1e-4)
        >>> figure = qkdrate.plot({"ideal": ideal, "leaky": leaky}, "rates.png")
        >>> [line.get_label() for line in figure.axes[0].lines]
        ['ideal', 'leaky']
    """
    if isinstance(curves, KeyRate) or "key_bits" in getattr(curves, "attrs", ()):
        return _plot_in_service(curves, path)
    tables = curves if isinstance(curves, Mapping) else {"": curves}
    if not tables or not all("rate" in getattr(table, "columns", ()) for table in tables.values()):
        raise InputError("plot takes a table that curve returned, or a dict of them by label")
    if not any(map(len, tables.values())):
        raise InputError("there is nothing to plot: the table has no rows")
    title, caption = _heading(list(tables.values()))
    with canvas(4.6, 3.3 + 0.18 * len(title) + 0.13 * len(caption)) as figure:
        axes = figure.subplots()
        draw_curves(axes, tables)
        figure.suptitle(as_text("\n".join(title)), fontsize=11)
        figure.supxlabel(as_text("\n".join(caption)), fontsize=7.5, color="0.25")
        if len(axes.lines) > 1 or isinstance(curves, Mapping):
            name_curves(axes)
        if path is not None:
            save(figure, path)
    return figure


def _plot_in_service(result: Any, path: str | os.PathLike[str] | None) -> Figure:
    if isinstance(result, KeyRate) and not is_pass(result):
        raise InputError("one rate has no plot unless it has a loss profile. Use curve")
    with canvas(4.6, 4.6) as figure:
        if isinstance(result, KeyRate):
            draw_pass(figure, result)
            title = f"{result.protocol}: {result.key_bits:,} bits expected from the pass"
        else:
            draw_blocks(figure, result)
            title = f"{result['key_bits'].sum():,} bits from {len(result):,} blocks"
        figure.suptitle(as_text(textwrap.fill(title, 56, max_lines=3)), fontsize=11)
        if path is not None:
            save(figure, path)
    return figure


def draw_curves(axes: Axes, tables: "Mapping[str, pandas.DataFrame]") -> None:
    """Draw each table's curves. Two methods share a colour, and the phase-error one is dashed."""
    drawn = 0
    for label, table in tables.items():
        name, *others = scanned_names(table)
        parts: Any = table.groupby(others[0], sort=False) if others else [(None, table)]
        for value, part in parts:
            words = [] if label == "" else [str(label)]
            words += [f"{other} = {value:.7g}" for other in others]
            by_method = part.groupby("method", sort=False) if "method" in part else [("", part)]
            for method, rows in by_method:
                ordered = rows.sort_values(name)
                remark = "" if ordered["rate"].max() > 0 else " (no key)"
                axes.plot(
                    ordered[name],
                    ordered["rate"].where(ordered["rate"] > 0),
                    color=f"C{drawn % 10}",
                    linestyle=_METHOD_DASHES.get(method, _DASHES[drawn % len(_DASHES)]),
                    marker="." if len(rows) <= 30 else "",
                    markersize=4,
                    label=as_text(", ".join(filter(None, [*words, method])) + remark),
                )
            drawn += 1
    scanned = np.concatenate([table.iloc[:, 0] for table in tables.values()])
    rate_axes(axes, str(next(iter(tables.values())).columns[0]), scanned.tolist())


def name_curves(axes: Axes) -> None:
    """Add a legend. If there are too many curves for it, it names some, evenly spread."""
    lines = axes.lines
    if len(lines) > _MAX_LEGEND:
        named = np.linspace(0, len(lines) - 1, _MAX_LEGEND // 2).round()
        for index, line in enumerate(lines):
            colour = matplotlib.colormaps["viridis"](0.9 * index / len(lines))
            is_phase_error = "phase-error" in str(line.get_label())
            line.set(color=colour, linestyle="--" if is_phase_error else "-")
            if index not in named:
                line.set_label("_")
    place_legend(axes)


def _heading(tables: "Sequence[pandas.DataFrame]") -> tuple[list[str], list[str]]:
    """The lines of a title, and those of a caption with all that the curves share."""
    first, *others = (table.attrs for table in tables)
    names = dict.fromkeys(about["protocol"] for about in (first, *others) if "protocol" in about)
    shared = {
        name: value
        for name, value in first.get("parameters", {}).items()
        if all(about.get("parameters", {}).get(name) == value for about in others)
    }
    is_finite = ["pulses" in (*t.columns, *t.attrs.get("parameters", ())) for t in tables]
    kind = "finite-key" if all(is_finite) else "key" if any(is_finite) else "asymptotic key"
    title = f"{', '.join(names)}: proven {kind} rate" if names else "Proven key rate"
    words = [f"{name}={_short(value)}" for name, value in shared.items()]
    columns = list(tables[0].columns)
    if {"error_rate", "wide"} <= set(columns):
        optimised = columns[columns.index("error_rate") + 1 : columns.index("wide")]
        words += [f"{name} optimised" for name in optimised if all(name in t for t in tables)]
    if "method" in first and all(about.get("method") == first["method"] for about in others):
        words.append("both methods" if first["method"] == "both" else f"{first['method']} method")
    choices = [_choices(table) for table in tables]
    words += [choice for choice in choices[0] if all(choice in made for made in choices)]
    return textwrap.wrap(title, 56, max_lines=4), textwrap.wrap(";  ".join(words), 88, max_lines=12)


def _choices(table: "pandas.DataFrame") -> list[str]:
    """The options of a curve that are not numbers, in words for its caption."""
    if (task := vars(table).get("_task")) is None:
        return []
    request = task.request
    applies = {
        "key from both bases": request.protocol.origin.get("key_bases") == "both",
        "key from X": request.protocol.origin.get("key_bases") == "x",
        "error correction by H(A|B)": request.error_correction == "conditional-entropy",
        "measured data": request.table is not None,
    }
    return [choice for choice in applies if applies[choice]]


def _short(value: Any) -> str:
    if isinstance(value, tuple | list):
        return ",".join(map(_short, value))
    return value if isinstance(value, str) else f"{value:.12g}"


@contextmanager
def canvas(width: float = 4.2, height: float = 3.3) -> Iterator[Figure]:
    """A figure in the project's style, whatever the user's own settings are."""
    with _STYLE_IS_GLOBAL, matplotlib.style.context(["default", _STYLE]):
        yield Figure(figsize=(width, height), layout="constrained")


def as_text(label: object) -> str:
    """A label that Matplotlib neither reads as a formula nor hides."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def with_powers(label: object) -> str:
    """A label as text, in which a number such as 1e6 is set as a power of ten."""

    def power(number: re.Match[str]) -> str:
        factor = "" if float(number[1]) == 1 else rf"{number[1]} \times "
        return f"${factor}10^{{{int(number[2])}}}$"

    return re.sub(r"(?<![\w.\\])(\d+(?:\.\d+)?)e([-+]?\d+)(?![\w]|\.\d)", power, as_text(label))


def smoothed(points: Floats, end: float | None) -> Floats:
    """A smooth line through (distance, rate) points, which plunges to the `end` of the key if any.

    The rate falls exponentially at first and linearly at last, so log(rate / distance left) is
    nearly straight, and that is what is interpolated.
    """
    from scipy.interpolate import PchipInterpolator

    if end is not None:
        points = points[points[:, 0] < 0.995 * end]  # nearer ones would magnify the end's error
    if len(points) < 2:
        return points
    distances, rates = points.T
    places = np.linspace(distances[0], distances[-1] if end is None else end, 300)
    if end is None:
        return np.column_stack(
            [places, np.exp(PchipInterpolator(distances, np.log(rates))(places))]
        )
    places = np.append(places[:-1], end - (end - places[-2]) * np.logspace(-0.5, -9, 18))
    logs = np.log(rates / (end - distances))
    slope = (logs[-1] - logs[-2]) / (distances[-1] - distances[-2])
    through = np.append(distances, end), np.append(logs, logs[-1] + slope * (end - distances[-1]))
    return np.column_stack([places, np.exp(PchipInterpolator(*through)(places)) * (end - places)])


def axis_label(name: str) -> str:
    return _AXIS_LABELS.get(name, as_text(name))


def is_logarithmic(values: Sequence[float]) -> bool:
    """Whether the values are spread by factors, not by steps."""
    distinct = np.unique(values)
    if len(distinct) < 3 or distinct[0] <= 0:
        return False
    return bool(distinct[-1] > 50 * distinct[0] and np.median(distinct) < distinct[-1] / 5)


def rate_axes(axes: Axes, name: str, values: Sequence[float]) -> None:
    """Scale and label the axes of a plot of rates against the parameter `name`."""
    if any(np.any(np.asarray(line.get_ydata(), dtype=float) > 0) for line in axes.lines):
        axes.set_yscale("log")
    else:
        axes.text(0.5, 0.5, "No key at any point", transform=axes.transAxes, ha="center")
        axes.set_yticks([])
    if is_logarithmic(values):
        axes.set_xscale("log")
    elif min(values) == 0 and is_logarithmic(positive := [value for value in values if value]):
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(min(positive))))
    if min(values) < max(values):
        axes.set_xlim(min(values), max(values))
    axes.set(xlabel=axis_label(name), ylabel=RATE_LABEL)
    axes.grid(True)


def place_legend(axes: Axes) -> None:
    """Put the legend in a corner that no curve crosses, or else above the axes."""
    _lay_out(axes)
    for corner in ("upper right", "lower left", "lower right", "upper left"):
        legend = axes.legend(loc=corner)
        box = legend.get_window_extent().padded(2)
        drawn = (line for line in axes.lines if np.size(line.get_xydata()))
        paths = (line.get_transform().transform_path(line.get_path()) for line in drawn)
        if not any(path.intersects_bbox(box, filled=False) for path in paths):
            return
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.01), ncols=2)
    _lay_out(axes)


def _lay_out(axes: Axes) -> None:
    """Give the axes their final place in the figure, which is quicker than drawing it."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    if (layout := figure.get_layout_engine()) is not None:
        layout.execute(figure)


def check_picture_path(path: str | os.PathLike[str]) -> str:
    """Refuse a path that no picture can be written to, and return the format of its ending."""
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"cannot draw {path}: its name must end in .png, .pdf or .svg")
    check_writable(path)
    return kind


def save(figure: Figure, path: str | os.PathLike[str], fingerprint: str | None = None) -> None:
    """Write a figure. A fingerprint goes into its metadata, where the workflow looks for it."""
    kind = check_picture_path(path)
    metadata = {**_FORMATS[kind], **({"Keywords": fingerprint} if fingerprint else {})}
    # Drawing is slow, so it is done in memory: a process killed meanwhile leaves no file.
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=300, metadata=metadata)
    with replacing(path) as scratch:
        scratch.write_bytes(picture.getvalue())
