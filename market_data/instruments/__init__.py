"""The hedge instruments: their terms, prices and Greeks along paths."""
