"""What all figures share. They never touch pyplot, so they need no display."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from attitude_baselines.files import write_bytes


def panels(
    rows: int, columns: int, width: float = 5.0, height: float = 3.2, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its 2-D array of axes, each of this size in inches."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def picture(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    write_bytes(path, picture(figure, path.suffix[1:].lower()))
