"""Pydantic's errors in the words of a case file."""

import re
from typing import Any

from pydantic_core import ErrorDetails

from kinpde.errors import InputError, suggest


def describe(error: ErrorDetails, table: Any, prefix: str) -> str:
    """The key, the value and what is allowed."""
    context, path, kind = error.get("ctx", {}), [prefix] if prefix else [], error["type"]
    if isinstance(context.get("error"), InputError):
        return str(context["error"])
    steps: Any = error["loc"]
    for step in steps:  # Pydantic adds the names of a union's members; leave them out.
        if (isinstance(step, int) and isinstance(table, list | tuple)) or (
            isinstance(table, dict) and step in table
        ):
            table = table[step]
            path.append(str(step))
    message = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if kind == "missing":
        return f"{'.'.join([*path, str(error['loc'][-1])])} is missing"
    if kind == "unknown_key":
        return f"{'.'.join([*path, context['key']])}: {message}"
    if kind.startswith("union_tag"):
        key = ".".join([*path, context["discriminator"].strip("'")])
        if "tag" not in context:
            return f"{key} is missing"
        allowed = re.findall(r"'(.*?)'", context["expected_tags"])
        return f"{key} = {context['tag']!r}: unknown. {suggest(context['tag'], allowed)}"
    if kind == "literal_error" and (allowed := re.findall(r"'(.*?)'", context["expected"])):
        message = f"unknown. {suggest(table, allowed)}"
    if kind == "value_error" and isinstance(table, dict):
        return f"{'.'.join(path)}: {message}"
    if kind in ("model_type", "model_attributes_type", "dict_type"):
        message = "should be a table"
    shown = repr(table) if len(repr(table)) < 200 else f"{repr(table)[:60]}…"
    return f"{'.'.join(path)} = {shown}: {message}"
