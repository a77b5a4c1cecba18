"""The package's errors and its warning."""


class ReliabilityError(Exception):
    """Base of every error that the package raises. The message names the cause and a remedy."""


class InputError(ReliabilityError, ValueError):
    """A model, a setting or a file cannot be used as given."""


class EvaluationError(ReliabilityError):
    """The limit state has no value at an input that matters to pf."""


class AwaitingOutputs(ReliabilityError):
    """A hand-off has written points to its file, and the run can go on once they are filled in."""


class ReliabilityWarning(UserWarning):
    """A result fell short, and its ``status`` says why."""


class InputWarning(ReliabilityWarning):
    """A file was used, but something in it is in doubt or could not be checked."""
