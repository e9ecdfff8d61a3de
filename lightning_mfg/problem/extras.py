"""Packages that only one feature needs, and that the user may not have installed."""

from importlib import import_module
from types import ModuleType

_PACKAGES = {"xarray": ("xarray",), "onnx": ("onnx", "onnxscript")}


def require_extra(extra: str, feature: str) -> ModuleType:
    """Imports the packages of one of the project's extras, and gives the first."""
    try:
        first, *_ = [import_module(package) for package in _PACKAGES[extra]]
    except ImportError as error:
        raise ModuleNotFoundError(
            f"{feature} needs the extra lightning-mfg[{extra}], which is missing ({error}). Install it with: "
            f"pip install {' '.join(_PACKAGES[extra])}",
            name=error.name,
        ) from None
    return first
