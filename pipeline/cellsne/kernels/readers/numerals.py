"""Numbers from text, for count tables and Matrix Market files.

`text` is an array of bytes that ends in a newline, so no scan needs to check its bounds.
"""

import numpy as np

from cellsne.kernels._jit import inline_kernel, kernel

_NEWLINE, _TAB, _SPACE, _QUOTE, _PERCENT = b'\n\t "%'
_PLUS, _COMMA, _MINUS, _POINT, _ZERO = b"+,-.0"
_E, _LOWER_CASE = ord("e"), 0x20

# How a number was written. 1,234 or 1.234 could also be a whole number with grouped digits.
WITH_POINT, WITH_COMMA, MAYBE_GROUPED, SURELY_DECIMAL = 1, 2, 4, 8


@inline_kernel
def _is_digit(byte: int) -> bool:
    return _ZERO <= byte <= _ZERO + 9


@inline_kernel
def _digits(text: np.ndarray, at: int, value: float) -> tuple[float, int]:
    while _is_digit(text[at]):
        value = 10.0 * value + (np.int64(text[at]) - _ZERO)
        at += 1
    return value, at


@inline_kernel
def _number(text: np.ndarray, at: int, takes_comma: bool) -> tuple[float, int, int]:
    """The number that starts here, where it ends (-1 if it is none), and how it was written."""
    sign = -1.0 if text[at] == _MINUS else 1.0
    if text[at] == _MINUS or text[at] == _PLUS:
        at += 1
    first = at
    value, at = _digits(text, at, 0.0)
    whole, decimals, style = at - first, 0, 0
    if text[at] == _POINT or (takes_comma and text[at] == _COMMA):
        mark = at
        value, at = _digits(text, mark + 1, value)
        decimals = at - mark - 1
        style = WITH_POINT if text[mark] == _POINT else WITH_COMMA
        groups = decimals == 3 and 1 <= whole <= 3 and text[first] != _ZERO
        style |= MAYBE_GROUPED if groups else SURELY_DECIMAL
    if whole + decimals == 0:
        return 0.0, -1, 0
    power = float(-decimals)
    if text[at] | _LOWER_CASE == _E:
        falls = text[at + 1] == _MINUS
        first = at + (2 if falls or text[at + 1] == _PLUS else 1)
        exponent, at = _digits(text, first, 0.0)
        if at == first:
            return 0.0, -1, 0
        power += -exponent if falls else exponent
        style = (style & ~MAYBE_GROUPED) | (SURELY_DECIMAL if style else 0)
    if power != 0 and value != 0:
        # Small powers of ten are exact, so dividing by one rounds once.
        value = value * 10.0**power if power > 0 else value / 10.0**-power
    return sign * value, at, style


@inline_kernel
def _past_blanks(text: np.ndarray, at: int, separator: int) -> int:
    while (text[at] == _SPACE or text[at] == _TAB) and text[at] != separator:
        at += 1
    return at


@kernel
def parse_row(text: np.ndarray, at: int, separator: int, out: np.ndarray) -> tuple[int, int]:
    """Fill `out` with the rest of a line. A `separator` of 0 stands for any run of blanks.

    Gives the styles that were met, and -1 or else the number of the field that is no number,
    is missing, or is one too many.
    """
    styles = 0
    for field in range(len(out)):
        # Nearly every field of a count table is one digit.
        if _is_digit(text[at]) and text[at + 1] == separator:
            out[field] = text[at] - _ZERO
            at += 2
            continue
        at = _past_blanks(text, at, separator)
        quoted = text[at] == _QUOTE
        if quoted:
            at = _past_blanks(text, at + 1, 0)
        out[field], end, style = _number(text, at, quoted or separator != _COMMA)
        if end < 0:
            return styles, field
        if quoted:
            end = _past_blanks(text, end, 0)
            if text[end] != _QUOTE:
                return styles, field
            end += 1
        at = _past_blanks(text, end, separator)
        if separator and text[at] == separator:
            at += 1
        elif text[at] != _NEWLINE and (separator or at == end):
            return styles, field
        styles |= style
    while text[at] == separator or text[at] == _SPACE or text[at] == _TAB or text[at] == _QUOTE:
        at += 1
    return styles, -1 if text[at] == _NEWLINE else len(out)


@kernel
def parse_entries(
    text: np.ndarray, bounds: np.ndarray, has_value: bool, places: np.ndarray, values: np.ndarray
) -> tuple[int, int, bool]:
    """Matrix Market lines: an index from 1 for each of `bounds`, then perhaps a value.

    Fills `places` (len(bounds), n), counted from 0, and `values` (n,). Gives the entries and the
    lines that were read, and whether it stopped at a faulty line.
    """
    at = count = lines = 0
    while at < len(text):
        at = _past_blanks(text, at, 0)
        if text[at] == _PERCENT:
            while text[at] != _NEWLINE:
                at += 1
        elif text[at] != _NEWLINE:
            for axis in range(len(bounds)):
                index, end = np.int64(0), at
                while _is_digit(text[end]) and index <= bounds[axis]:
                    index = 10 * index + (np.int64(text[end]) - _ZERO)
                    end += 1
                at = _past_blanks(text, end, 0)
                if not 1 <= index <= bounds[axis] or (at == end and text[at] != _NEWLINE):
                    return count, lines, True
                places[axis, count] = index - 1
            value = 1.0
            if has_value:
                value, end, _ = _number(text, at, False)
                if end < 0:
                    return count, lines, True
                at = _past_blanks(text, end, 0)
            if text[at] != _NEWLINE:
                return count, lines, True
            values[count] = value
            count += 1
        at += 1
        lines += 1
    return count, lines, False
