"""How to write here what a user has spelt as in R or Stata."""

import ast
import re

from ._parse_random import RandomTerm

_QUOTED = re.compile(r"""("[^"]*"|'[^']*')""")
_STATA_PRODUCT = re.compile(r"[\w.]+(?:##?[\w.]+)+")
_R_SPLINES = ("ns", "nsk", "rcs", "pspline")
_R_FUNCTIONS = {
    "relevel": "C({}, Treatment(reference))",
    "ifelse": "np.where({}, yes, no)",
}


def refuse_foreign_syntax(formula: str) -> None:
    """Refuse Stata's ``a##b`` and R's ``package::function``, which patsy cannot explain."""
    unquoted = _QUOTED.sub("", formula)
    if product := _STATA_PRODUCT.search(unquoted):
        raise ValueError(
            f"{product[0]} is Stata's notation. Write {_from_stata(product[0])}, where C() marks "
            "a factor."
        )
    if call := re.search(r"\b[A-Za-z]\w*::(\w+)\(", unquoted):
        raise ValueError(f"{call[0]}) names a package of R. Write {call[1]}() alone.")


def _from_stata(text: str) -> str:
    """Return a product in Stata's notation as a formula would have it.

    In a product, Stata takes a variable for a factor unless it is marked ``c.``.
    """

    def variable(found: re.Match[str]) -> str:
        return found[2] if found[1] == "c." else f"C({found[2]})"

    return re.sub(r"([ci]\.)?([\w.]+)", variable, text).replace("##", " * ").replace("#", ":")


def r_function_hint(function: str, code: str) -> str:
    """Return a sentence on what replaces this function of R, or "" if nothing does."""
    call = next(
        node
        for node in ast.walk(ast.parse(code, mode="eval"))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == function
    )
    x = ast.unparse(call.args[0]) if call.args else "x"
    if function == "poly":
        base = x if x.isidentifier() else f"({x})"
        powers = [
            f"I({base}**{k})" for k in range(2, min(_whole_argument(call, "degree", 2), 10) + 1)
        ]
        first = x if x.isidentifier() else f"I({x})"
        return f" For R's poly() write {' + '.join([first, *powers])}, which gives the same fit."
    if function in _R_SPLINES:
        df = _whole_argument(call, "df", 4) - (function == "rcs")  # rcs() counts knots
        spline = f"cr({x}, df={df}, constraints='center')"
        if function == "pspline":
            return f" For a penalised spline write s({x}), or for an unpenalised one {spline}."
        return f" For R's natural spline write {spline}."
    if function in _R_FUNCTIONS:
        return f" For R's {function}() write {_R_FUNCTIONS[function].format(x)}."
    return ""


def _whole_argument(call: ast.Call, keyword: str, default: int) -> int:
    """Return the whole number that is the call's second argument, or has this keyword."""
    for node in [*call.args[1:2], *(each.value for each in call.keywords if each.arg == keyword)]:
        if isinstance(node, ast.Constant) and isinstance(node.value, int):
            return node.value
    return default


def refuse_repeated_intercepts(terms: list[RandomTerm]) -> None:
    """Refuse coxme's ``(1 | c) + (x | c)``, whose second term has an intercept here too."""
    for term in terms:
        with_intercept = [each for each in terms if each.intercept and each.groups == term.groups]
        if len(with_intercept) > 1 and term.intercept and term.slopes:
            slopes, group = " + ".join(map(":".join, term.slopes)), ":".join(term.groups)
            raise ValueError(
                f"Two terms give {group} an intercept, and their variances cannot be told apart. "
                f"Unlike in coxme, ({slopes} | {group}) has an intercept. For the slope alone "
                f"write (0 + {slopes} | {group})."
            )
