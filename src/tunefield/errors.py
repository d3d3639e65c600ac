"""The errors and warnings that tunefield raises."""


class InputError(ValueError):
    """Something is wrong with the input. The message names the cause and the cure."""


class FitWarning(UserWarning):
    """A fit finished, but there is a reason to distrust it."""
