"""The error that an unusable run or series raises."""


class ResultsError(ValueError):
    """A run or series that cannot be used. The message names the cause and says what to do."""
