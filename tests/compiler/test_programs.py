"""Random programs of all that can be traced give what NumPy gives, sample by sample.

A program is a list of statements on four variables. They may be numbers, arrays or
views of each other, and of any type, so updates in place meet aliases by chance.
"""

import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from linmarg._compiler.graph.primitives import PRIMITIVES
from linmarg._compiler.tracing.branches import trace
from linmarg._input.functions import as_traced
from tests.compiler.columns import run_filler

X = np.array([-2.5, 0, 0.3, 1, 7, 1.7])
BATCH = {
    "a": np.array([-3, 0.1, 0, 2, 1.3, 0.7, -0.4])[:, None],
    "b": np.array([0.1, -3, 2, 2, -1.1, 0, 5.2])[:, None],
}
UFUNCS = [f for f in PRIMITIVES if isinstance(f, np.ufunc) and f.nout == 1]
UFUNCS += [special.j0, special.xlogy, special.wofz, np.nextafter]
NAMES = {f"f_{f.__name__}": f for f in UFUNCS}
NAMES |= {"np": np, "math": math, "special": special}

#: In a statement, T is the variable that it sets, and U, V and W are any others.
CALLS = [f"T = f_{f.__name__}({', '.join('UVW'[: f.nin])})" for f in UFUNCS]
ARITHMETIC = """
T = U + V; T = U - V; T = U * V; T = U / V; T = U ** 2; T = U ** V; T = 2.0 ** U
T = np.log((x + 3) / a); T = (b / (x + 3)) ** a
T = U % 1.5; T = U < V; T = (U > 0) & (V < 1); T = ~(U > V); T = (U > 0) + (V > 0)
T = (U > 0) * 3 - 1; T = np.where(U > 0, V, W); T = np.clip(U, -1, V); T = np.sinc(U)
T = np.select([U < 0, V < 1], [W, U], 2); T = np.round(U, 1); T = np.nan_to_num(U)
T = np.polyval([U, 1, 2], x) if np.ndim(U) == 0 else np.polyval([1, 2], U)
T = U + 1j * V; T = 1j * U; T = np.real(U); T = U.imag; T = np.conj(U); T = abs(U)
T = np.angle(U + 0.5j); T = np.add(U > 0, V > 0, dtype=float); T = U.astype(int)
"""
MEMORY = """
T = U; T = U[...]; T = U[::-1]; T = U.copy(); T = np.asarray(U); T = np.array(U)
T = np.asarray(U, float); T = U.ravel(); T = U[2]
T = U.reshape(2, 3).transpose().ravel()
T = np.zeros(6); T = np.ones_like(U); T = np.full(6, U); T = np.roll(U, 2)
T = np.concatenate([U[3:], V[:3]]); T = np.stack([U, V])[1]; T = np.where(U > 0, U, 0)
T += U; T *= 2; T -= U; T /= 1 + abs(U); T[...] = U; T[1:3] = U[3:5]; T[0] = 4
T[x > 0.5] = U[x > 0.5]; T[U > 0] = 0.25; T[U > V] = W[U > V] * 2; T[U < 1] += 1
T[U > 0] = special.k0(U[U > 0]); T[U != 0] = abs(1j / U[U != 0])
T[np.where(U < 0)] = 2; np.exp(U, out=T); np.add(U, V, out=T, where=W > 0)
T = np.divide(1, U, out=V, where=abs(U) > 0.5); T.fill(2); np.copyto(T, U, where=V > 0)
np.putmask(T, U > 0, V); T.real[...] = abs(U); T[::2] *= U[1::2]
"""
WHOLE_ARRAYS = """
T = np.sum(U); T = U / U.max(); T = U - np.min(U); T = np.mean(U); T = np.std(U)
T = np.sum(U[V > 0]); T = np.any(U > 1); T = np.dot(U, V); T = np.sum(U > V)
T = np.sum(np.outer(U, [1, 2]), axis=1); T = np.diff(U, prepend=0); T = U[1:].sum()
T = U / max(U) + sum(V); T = np.max([U, V], axis=0); T = np.nansum(U)
T = np.piecewise(U, [U < 0, V > 1], [np.abs, lambda v: v * a, 3])
T = np.interp(U, [-1, 0, 2], [1, 3, 2], left=0)
T = np.interp(U, np.arange(4.0) * (1 + a * a) + b, [1, 3, 2, 5], right=-1)
"""
BRANCHES = """
T = U if a > b else V; T = max(a, 0.5) * U; T = min(b, a, 1) + U; T = U * int(a)
T = U if isinstance(V, float) else W; T = U if np.isscalar(V) else W
T = U if type(V) is np.ndarray else W; T = U if np.all(V > 0) else W
T = U / a if a else U; T = math.exp(b) * U; T = math.sqrt(abs(a)) + U; T = float(U)
T = U * math.floor(b); T = U if V.dtype == float else W
"""
FAMILIES = [CALLS] + [
    text.strip().replace("\n", "; ").split("; ")
    for text in (ARITHMETIC, MEMORY, MEMORY, WHOLE_ARRAYS, BRANCHES)
]


def statement(template, names):
    for letter, name in zip("TUVW", names, strict=True):
        template = template.replace(letter, name)
    return template


def function_of(lines):
    start = ["x = X.copy()", "p, q, r, s = a * x, x - b, np.asarray(b), x + 1"]
    end = "return [1.0, *(f(v) for v in (p, q, r, s) for f in (np.real, np.imag))]"
    scope = NAMES | {"X": X, "__name__": "program"}
    exec("def program(a, b):\n    " + "\n    ".join([*start, *lines, end]), scope)
    return scope["program"]


def plain_calls(lines, nudge=0.0):
    """Columns by sample, or None if NumPy refuses the program."""
    function = function_of(lines)
    try:
        with np.errstate(all="ignore"):
            found = [
                [np.broadcast_to(c, len(X)) for c in function(*(point * (1 + nudge)))]
                for point in np.hstack(list(BATCH.values()))
            ]
    except (
        ArithmeticError,
        AttributeError,
        IndexError,
        TypeError,
        ValueError,
        Warning,
    ):
        return None
    return np.array(found, float)


def check_program(statements):
    """Compare with NumPy, and return how many samples the compiled code vouched for."""
    lines = []
    for line in statements:  # A statement that NumPy refuses is left out.
        lines += [line] * (plain_calls([*lines, line]) is not None)
    function, expected = function_of(lines), plain_calls(lines)
    found = trace(lambda v: as_traced(function, None, v)[0](**v), "ab", len(X), BATCH)
    if isinstance(found, str):
        return 0
    ours = run_filler(found, BATCH).transpose(1, 0, 2)
    is_vouched = ~np.isnan(ours[:, 0]).any(axis=1)
    is_same = np.isclose(ours, expected, 1e-10, 1e-10, equal_nan=True)
    # Where NumPy's own result hangs on the last digit, there is nothing to compare.
    for nudge in -1e-15, 1e-15:
        other = plain_calls(lines, nudge)
        if other is not None and not is_same[is_vouched].all():
            is_same |= ~np.isclose(other, expected, 1e-11, 1e-11, equal_nan=True)
    assert is_same[is_vouched].all(), "\n".join(lines)
    return is_vouched.sum()


def random_statements(rng, count):
    for _ in range(count):
        family = FAMILIES[rng.integers(len(FAMILIES))]
        yield statement(rng.choice(family), rng.choice(list("pqrs"), 4))


STATEMENTS = st.builds(
    statement,
    st.one_of([st.sampled_from(family) for family in FAMILIES]),
    st.tuples(*[st.sampled_from("pqrs")] * 4),
)


@settings(max_examples=80)
@given(st.lists(STATEMENTS, min_size=4, max_size=12))
def test_random_programs_give_numpys_numbers(statements):
    check_program(statements)


def test_every_statement_compiles():
    templates = [
        template for family in FAMILIES[1:3] + FAMILIES[4:] for template in family
    ]
    for start in range(0, len(templates), 3):
        lines = [statement(t, "pqsq") for t in templates[start : start + 3]]
        assert check_program(
            [x for line in lines for x in ("p = p * 1.0 + q", line)]
        ), lines
