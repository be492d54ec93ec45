"""Market models, path sources, file readers, calibration and hedge instruments."""

from typing import TYPE_CHECKING, Any

from market_data.base.errors import InputError

if TYPE_CHECKING:
    from market_data.instruments.derivative import Derivative

__all__ = ["Derivative", "InputError"]


def __getattr__(name: str) -> Any:
    if name != "Derivative":
        raise AttributeError(f"module 'market_data' has no attribute {name!r}")
    from market_data.instruments.derivative import Derivative  # NumPy is slow to import

    return Derivative
