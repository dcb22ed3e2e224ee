"""The cells of a table: what counts as a number, a comment, a unit or a total."""

import csv
import math
import re

SEPARATORS = (";", "\t", ",", "|", " ")
# Fortran writes d for e, and drops the letter before an exponent of three digits.
NUMBER = re.compile(
    r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.I | re.A
)
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad value and no comment.
COMMENT = re.compile(r"%|#(?!(?:N/[ADV]|NV|[A-Z/0]+[!?]|#{3,})$)")
# A line that begins a frame: a comment such as "# t = 0.5 s", or just "t3".
MOMENT = re.compile(
    r"([#%]\s*)?(?:t|time|frame|step)\s*[=:]?\s*(?P<time>[-+]?\d*\.?\d+(?:e[-+]?\d+)?)"
    r"(?(1)(?![\w.,])|[\s,;:]*$)",
    re.I,
)
FRAME_RATE = re.compile(
    r"(?:frame[ _]?rate|fps)\s*[=:]?\s*(\d+(?:[.,]\d+)?)|(\d+(?:[.,]\d+)?)\s*fps\b", re.I
)
# What tools write where a value is missing
PLACEHOLDERS = ("", "nan", "na", "n/a", "#n/a", "none", "null", "<na>", "-", "–", "?", "ø", "ã¸")
# Digits in groups of three, where the marks cannot be mistaken for a decimal one
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[,.' ])\d{3}(?:(?P=mark)\d{3})*(?:(?!(?P=mark))[.,]\d+)?", re.A
)
SUMMARY = re.compile(
    r"(grand )?(totals?|sums?|means?|averages?|avg|median|std|sd|min|max|count):?", re.I
)
LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def split(line: str, separator: str) -> list[str]:
    """One line's cells."""
    if separator == " ":
        line = " ".join(line.split())
    return tidied(next(csv.reader([line], delimiter=separator, skipinitialspace=True), []))


def tidied(cells: list[str]) -> list[str]:
    """Without the spaces and single quotes around them."""
    return [cell.strip().strip("'") for cell in cells]


def ungrouped(cell: str) -> str:
    """1,200.5 as 1200.5. In 1,200 the comma might be a decimal mark, so that is left as it is."""
    found = len(cell) > 4 and _GROUPED.fullmatch(cell)
    return cell.replace(found["mark"], "") if found and not NUMBER.fullmatch(cell) else cell


def number(text: str) -> float:
    """A finite number, or NaN."""
    if len(text) < 400 and (match := NUMBER.fullmatch(text)):
        value = float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
        if math.isfinite(value):
            return value
    return math.nan
