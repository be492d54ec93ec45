"""Market models, path sources, file readers, calibration and hedge instruments."""

from market_data.base.errors import InputError

__all__ = ["InputError"]
