"""Market models, path sources, file readers, calibration and hedge instruments."""
