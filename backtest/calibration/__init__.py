"""The fits of `gimmel calibrate`, from Python. A source is a file, or a pandas or Polars frame."""

from backtest.calibration.fits import (
    calibrate_curve,
    calibrate_funds,
    calibrate_history,
    calibrate_lapse,
    calibrate_options,
)

__all__ = ["calibrate_curve", "calibrate_funds", "calibrate_history", "calibrate_lapse", "calibrate_options"]
