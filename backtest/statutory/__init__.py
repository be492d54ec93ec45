"""The statutory view of a run: nested reserves along its paths, and the deferral of hedge results."""
