"""What cellsne raises and warns when the fault is not its own."""

import warnings


class InputError(ValueError):
    """A mistake in the input or the call: what is wrong and where, then what to do about it.

    Parameters
    ----------
    cause, remedy : str
        Both are kept as attributes.

    Examples
    --------
    >>> import cellsne
    >>> try:
    ...     cellsne.open("nowhere")
    ... except cellsne.InputError as error:
    ...     print(error.remedy)
    Give the folder that followed --out in `cellsne run`.
    """

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause}\n{self.remedy}".rstrip()


class CellsneWarning(UserWarning):
    """The work goes on, but not quite as asked or expected.

    Examples
    --------
    >>> import warnings, cellsne
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", cellsne.CellsneWarning)
    ...     cellsne.TSNE().fit([[0.0], [1.0], [3.0], [7.0]]).perplexity_
    1.0
    """


def warn(message: str) -> None:
    warnings.warn(message, CellsneWarning, stacklevel=3)
