"""From a study to a stored run: chunks, workers, resuming and replay."""
