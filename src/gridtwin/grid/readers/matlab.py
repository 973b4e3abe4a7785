"""The data in a MATLAB case file. Nothing is executed.

Besides tables, a case may hold arithmetic that converts ohms or kilowatts. Plain arithmetic on
whole columns is applied. Any other statement could change the grid unseen, and is refused.
"""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gridtwin.arrays import FloatArray
from gridtwin.errors import InputError
from gridtwin.grid.readers.case_tables import COLUMNS

Fields = dict[str, Any]
"""baseMVA as a number, the tables as arrays, and bus_name as a list."""

_TABLES = (*COLUMNS, "dcline")
_FIELDS = (*_TABLES, "baseMVA", "bus_name")
_STRING = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
_NOISE = re.compile(
    rf"(?P<string>{_STRING})|^[ \t]*[%#]\{{[ \t]*\n.*?^[ \t]*[%#]\}}[ \t]*$"
    r"|[%#][^\n]*|\.\.\.[^\n]*\n",
    re.MULTILINE | re.DOTALL,
)
_STRUCTURE = re.compile(rf"{_STRING}|[][(){{}};,\n]")
_BRACKET = re.compile(rf"{_STRING}|[][(){{}}]")
_JOIN = "\v"
"""Marks a line that `...` continued. It counts as a line for messages and is otherwise a space."""
_ASSIGNMENT = re.compile(
    r"(?P<target>[\w.]+)\s*(?P<index>\([^=]*\))?\s*=(?!=)\s*(?P<value>.*)", re.S
)
_HARMLESS = re.compile(
    r"define_constants|\[[\w\s,~]*\]\s*=\s*idx_\w+(\(\))?|(clc|clear|close|format)\b[\w ]*"
    r"|(disp|fprintf|warning)\s*\(.*\)|end|endfunction",
    re.DOTALL,
)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos}
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_CONSTANTS |= {"true": 1.0, "false": 0.0}
_UNUSED_COLUMNS = frozenset({"ZONE", "VMAX", "VMIN", "PMIN", "ANGMIN", "ANGMAX"})
_FAILURES = (ValueError, LookupError, TypeError, SyntaxError, RecursionError, OverflowError)


def read_fields(text: str) -> Fields:
    script = _Script()
    skipping = 0
    for line, statement in _statements(text):
        keyword = re.match(r"\w*", statement)[0]  # type: ignore[index]
        try:
            if skipping:
                if skipping == 1 and keyword in ("else", "elseif"):
                    raise ValueError(keyword)
                skipping += keyword in ("if", "for", "while", "switch", "try")
                skipping -= keyword in ("end", "endif")
            elif keyword == "return" or (keyword == "function" and script.fields):
                break
            elif keyword == "function":
                script.name_structure(statement)
            elif keyword == "if":
                skipping = int(script.evaluate(statement[2:]) == 0)
            elif not _HARMLESS.fullmatch(statement):
                script.assign(statement, line)
        except _FAILURES as error:
            shown = " ".join(statement[:200].split())[:90]
            raise InputError(
                f"line {line} holds `{shown}`, which gridtwin cannot apply without running MATLAB "
                "code. Load the case in MATPOWER and write it out with savecase."
            ) from error
    return script.fields


class _Script:
    def __init__(self) -> None:
        self.fields: Fields = {}
        self._structure = "mpc"
        self._variables: dict[str, Any] = {
            name: np.float64(column)
            for names in COLUMNS.values()
            for column, name in enumerate(names, 1)
        } | {name: np.float64(value) for name, value in _CONSTANTS.items()}

    def name_structure(self, declaration: str) -> None:
        if result := re.match(r"function\s*\[?\s*(\w+)\s*\]?\s*=", declaration):
            self._structure = result[1]

    def assign(self, statement: str, line: int) -> None:
        found = _ASSIGNMENT.fullmatch(statement)
        if not found or found["target"] == self._structure:
            if found and re.fullmatch(r"struct(\(\))?|\[\s*\]", found["value"]):
                return
            raise ValueError(statement)
        # Cases of MATPOWER's first format have no structure, only variables.
        name, value = found["target"].removeprefix(f"{self._structure}."), found["value"]
        if name not in _FIELDS:
            self._remember(found)
        elif found["index"]:
            self._change(name, found["index"], value)
        elif name == "bus_name":
            self.fields[name] = [
                text[1:-1].replace(text[0] * 2, text[0]) for text in re.findall(_STRING, value)
            ]
        elif name == "baseMVA":
            self.fields[name] = np.float64(float(self.evaluate(value.strip("[]"))))
        elif value.startswith("[") and value.endswith("]"):
            self.fields[name] = self._table(name, value[1:-1], line)
        else:
            raise ValueError(statement)

    def evaluate(self, expression: str) -> Any:
        if len(expression) > 500:
            raise ValueError(expression)
        python = re.sub(r"\.(?=[*/^])", "", " ".join(expression.split())).replace("^", "**")
        python = re.sub(r"\[([\w\s,]*)\]", lambda m: str(re.findall(r"\w+", m[1])), python)
        python = re.sub(r"\(\s*:\s*,", "(...,", python).replace("'", "")
        with np.errstate(all="ignore"):
            return self._value(ast.parse(python, mode="eval").body)

    def _remember(self, found: re.Match[str]) -> None:
        """Keep a helper variable. One that is more than arithmetic matters only if it is used."""
        name = found["target"]
        try:
            if found["index"]:
                raise ValueError(name)
            self._variables[name] = self.evaluate(found["value"])
        except _FAILURES:
            self._variables.pop(name, None)

    def _change(self, table: str, index: str, value: str) -> None:
        if set(re.findall(r"\w+", index.rpartition(",")[2]) or [""]) <= _UNUSED_COLUMNS:
            return
        rows, columns = self.evaluate(f"index{index}")
        self.fields[table][rows, columns] = self.evaluate(value)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Name(name) | ast.Attribute(ast.Name(self._structure), name):
                return np.copy(self.fields[name] if name in _FIELDS else self._variables[name])[()]
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)](self._value(operand))
            case ast.BinOp(left, sign, right):
                return _OPERATORS[type(sign)](self._value(left), self._value(right))
            case ast.Call(ast.Name(name), [argument], []):
                return _FUNCTIONS[name](self._value(argument))
            case ast.Call(ast.Name("index"), [rows, columns], []):
                return self._index(rows), self._index(columns)
            case ast.Call(table, [rows, columns], []):
                return self._value(table)[self._index(rows), self._index(columns)]
        raise ValueError(ast.dump(node))

    def _index(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Constant) and node.value is ...:
            return slice(None)
        if isinstance(node, ast.List):
            return [self._index(item) for item in node.elts]
        position = float(self._value(node))
        if position < 1 or not position.is_integer():
            raise ValueError(position)
        return int(position) - 1

    def _table(self, name: str, body: str, line: int) -> FloatArray:
        rows: list[list[float]] = []
        for text in body.split("\n"):
            for cells in filter(None, (row.replace(",", " ").split() for row in text.split(";"))):
                try:
                    rows.append([float(cell) for cell in cells])
                except ValueError:
                    rows.append([self._cell(cell, line) for cell in cells])
                if len(cells) != len(rows[0]):
                    raise InputError(
                        f"line {line} has {len(cells)} numbers, and the first row of the {name} "
                        f"table {len(rows[0])}. All rows must be alike, with decimal points."
                    )
            line += 1 + text.count(_JOIN)
        return np.array(rows, np.float64, ndmin=2)

    def _cell(self, cell: str, line: int) -> float:
        try:
            return float(self.evaluate(cell.replace("−", "-")))
        except _FAILURES as error:
            raise InputError(f"line {line} has {cell[:40]!r} where a number belongs.") from error


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line where it starts."""

    def blank(found: re.Match[str]) -> str:
        continued = found[0].startswith("...")
        return found["string"] or (_JOIN if continued else "\n" * found[0].count("\n"))

    text = _NOISE.sub(blank, text.replace("\xa0", " ") + "\n")
    start = position = depth = 0
    line = 1
    while found := (_BRACKET if depth else _STRUCTURE).search(text, position):
        position = found.end()
        if found[0] in "[({":
            depth += 1
        elif found[0] in "])}":
            depth = max(depth - 1, 0)
        elif found[0] in ";,\n":
            if statement := text[start : found.start()].strip():
                yield line, statement
            line += text.count("\n", start, position) + text.count(_JOIN, start, position)
            start = position
    if depth:
        raise InputError(f"the bracket opened on line {line} never closes. Is the file cut short?")
