"""Optional dependencies."""

from importlib.util import find_spec

_MODULES = {
    "train": ("torch", "stable_baselines3", "tensorboard"),
    "cluster": ("distributed",),
    "export": ("onnx",),
    "onnx": ("onnxruntime",),
    "vqf": ("vqf",),
}


class MissingExtra(ImportError):
    """An optional dependency is not installed."""


def require(extra: str) -> None:
    for module in _MODULES[extra]:
        if find_spec(module) is None:
            raise MissingExtra(
                f"{module} is not installed; in your clone of attitude-gym, run: pip install '.[{extra}]'"
            )
