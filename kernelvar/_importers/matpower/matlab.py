"""The little MATLAB that MATPOWER cases are written in. Any other statement is refused."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from kernelvar._errors import FeederError

# What MATPOWER's idx_* functions return, in order.
_COLUMN_NAMES = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF "
        "MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}
_FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS: dict[type[ast.operator], Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_BLOCK_COMMENT = re.compile(
    r"^[ \t]*%\{[ \t]*$.*?(?:^[ \t]*%\}[ \t]*$|\Z)", re.MULTILINE | re.DOTALL
)
_TEXT_OR_COMMENT = re.compile(r"(?<![\w\])])'[^'\n]*'|[%#].*|\.\.\..*\n")
_STATEMENT = re.compile(r"(?:\[[^\]]*\]?|\{[^}]*\}?|\([^)\n]*\)?|[^;,\n])+")
_FAILURES = (ValueError, LookupError, SyntaxError, TypeError, RecursionError, MemoryError)


def run_case(text: str, origin: str) -> dict[str, Any]:
    """The fields of the case's struct, after its own unit conversions."""
    text = _BLOCK_COMMENT.sub("", text.replace("\r\n", "\n").replace("\r", "\n"))
    text = _TEXT_OR_COMMENT.sub(lambda found: "''" if found[0][0] == "'" else " ", text)
    case = _Case()
    for statement in filter(None, (found.strip() for found in _STATEMENT.findall(text))):
        try:
            with np.errstate(all="ignore"):
                case.run(statement)
        except _FAILURES:
            raise FeederError(
                f"{origin} holds a statement that cannot be read safely: "
                f"{' '.join(statement.split())[:80]!r}. It may change the data, so the case is "
                "refused; load it in MATPOWER and write it out again with savecase"
            ) from None
    return case.fields


class _Case:
    def __init__(self) -> None:
        self.fields: dict[str, Any] = {}
        self._struct = "mpc"
        self._names: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan}
        self._started = self._ended = False

    def run(self, statement: str) -> None:
        target, _, source = (part.strip() for part in statement.partition("="))
        field = re.match(rf"{self._struct}\.(\w+)", target)
        first, self._started = not self._started, True
        if first and (header := re.fullmatch(r"function\s+\[?(\w+)\]?", target)):
            self._struct = header[1]
        elif statement in ("end", "return", "endfunction"):
            self._ended = True
        elif self._ended:
            raise ValueError(statement)
        elif statement == "define_constants":
            for names, columns in _COLUMN_NAMES.values():
                self._names.update(zip(names.split(), columns, strict=True))
        elif source in _COLUMN_NAMES:
            given = target.strip("[]").replace(",", " ").split()
            self._names.update(zip(given, _COLUMN_NAMES[source][1], strict=False))
        elif field and field[1] not in _FIELDS:
            pass  # costs, names and the like
        elif field and field[0] == target:
            self.fields[field[1]] = np.array(self._value(source), dtype=np.float64)
        elif field and isinstance(call := _parse(target), ast.Call):
            matrix = self.fields[field[1]]
            matrix[self._selection(matrix, call)] = self._value(source)
        elif target.isidentifier() and target != self._struct:
            self._names[target] = np.array(self._value(source))
        else:
            raise ValueError(statement)

    def _value(self, source: str) -> Any:
        if not (source.startswith("[") and source.index("]") == len(source) - 1):
            return self._evaluate(_parse(source))
        rows = (row.replace(",", " ").split() for row in re.split(r"[;\n]", source[1:-1]))
        return np.array([[self._cell(cell) for cell in row] for row in rows if row], ndmin=2)

    def _cell(self, cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            return float(np.asarray(self._evaluate(_parse(cell))).item())

    def _selection(self, matrix: Any, call: ast.Call) -> Any:
        indices = []
        for size, argument in zip(matrix.shape, call.args, strict=True):
            if isinstance(argument, ast.Constant) and argument.value is Ellipsis:
                indices.append(np.arange(size))
                continue
            positions = np.ravel(self._evaluate(argument))
            if (positions < 1).any() or (positions % 1).any() or positions.size > size:
                raise ValueError("bad index")
            indices.append(positions.astype(int) - 1)
        return np.ix_(*indices)

    def _evaluate(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Name(name):
                return self._names[name]
            case ast.List(items):
                return np.array([[np.asarray(self._evaluate(item)).item() for item in items]])
            case ast.Attribute(ast.Name(self._struct), field):
                return self.fields[field]
            case ast.Call(ast.Attribute() as matrix):
                return self._evaluate(matrix)[self._selection(self._evaluate(matrix), node)]
            case ast.Call(ast.Name(name), [argument]):
                return _FUNCTIONS[name](self._evaluate(argument))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._evaluate(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operation, right):
                a, b = self._evaluate(left), self._evaluate(right)
                if _means_the_same(operation, right, np.size(a) == 1, np.size(b) == 1):
                    return _OPERATORS[type(operation)](a, b)
        raise ValueError("unsupported expression")


def _means_the_same(operation: ast.operator, right: ast.expr, one: bool, other: bool) -> bool:
    """Whether numpy agrees with MATLAB, given which operands are scalars."""
    if isinstance(operation, ast.Pow):
        chained = isinstance(right, ast.BinOp) and isinstance(right.op, ast.Pow)
        return one and other and not chained
    return other or (one and not isinstance(operation, ast.Div))


def _parse(source: str) -> ast.expr:
    """As Python's syntax tree, which is only inspected and never run."""
    if len(source) > 1000:
        raise ValueError("too long")
    source = re.sub(r"\.(?=[*/^])", "", source).replace("^", "**").replace(":", "...")
    source = re.sub(r"\[[^\]]*\]", lambda row: re.sub(r"(?<=\w)\s+(?=\w)", ",", row[0]), source)
    if re.search(r"\[[^\]]*\s[-+]", source):  # [a -b] is two values in MATLAB
        raise ValueError("ambiguous")
    return ast.parse(source, mode="eval").body
