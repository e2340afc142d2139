"""Each primitive over its whole range against mpmath, and at the edges NumPy."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from linmarg._compiler.graph.primitives import PRIMITIVES
from tests.compiler.columns import compiled_columns
from tests.reference import ROOT, run_python

rng = np.random.default_rng(0)
EDGES = np.array(
    [0, 5e-324, 1e-310, 0.5, 1, 1.5, 2, 3, 709.9, 746, 1e308, np.inf, np.nan]
)
EDGES = np.concatenate([EDGES, -EDGES])


def whole_range(count=600):
    """Every size of double, and more of them where the functions are interesting."""
    sizes = [
        2.0 ** rng.uniform(-1074, 1024, count),
        2.0 ** rng.uniform(-8, 42, count),
        rng.uniform(0, 750, count),
        rng.uniform(0, 30, count),
        rng.uniform(0, 2, count),
        1 + rng.choice([-1, 1], count) * 2.0 ** rng.uniform(-53, -1, count),
        np.pi / 2 * rng.integers(1, 10**6, count),
    ]
    return np.concatenate(sizes) * rng.choice([-1, 1], 7 * count)


def compiled(function, *arguments):
    """The results, and which of them the code vouches for."""
    named = {f"v{i}": argument for i, argument in enumerate(arguments)}
    marker, found = compiled_columns(
        lambda **v: [1.0, function(*v.values())], 1, **named
    )
    return found[:, 0], ~np.isnan(marker[:, 0])


def capped(function):
    return lambda x: function(max(-2000, min(2000, x)))


def erfcx(x):
    if x > 1e6:
        return (1 - 1 / (2 * x * x)) / (x * mp.sqrt(mp.pi))
    return mp.inf if x < -30 else mp.exp(x * x) * mp.erfc(x)


#: The reference, and the largest error in ulp that docs/accuracy.md states.
ULP = {
    np.exp: (capped(mp.exp), 2),
    np.exp2: (capped(lambda x: mp.power(2, x)), 2),
    np.expm1: (capped(mp.expm1), 3),
    np.log: (mp.log, 2),
    np.log2: (lambda x: mp.log(x, 2), 3),
    np.log10: (mp.log10, 1),
    np.log1p: (mp.log1p, 2),
    np.cbrt: (lambda x: mp.sign(x) * mp.cbrt(abs(x)), 2),
    np.hypot: (mp.hypot, 2),
    np.sin: (mp.sin, 3),
    np.cos: (mp.cos, 3),
    np.tan: (mp.tan, 5),
    np.arcsin: (mp.asin, 4),
    np.arccos: (mp.acos, 4),
    np.arctan: (mp.atan, 3),
    np.arctan2: (mp.atan2, 3),
    np.sinh: (capped(mp.sinh), 3),
    np.cosh: (capped(mp.cosh), 3),
    np.tanh: (capped(mp.tanh), 4),
    np.arcsinh: (mp.asinh, 3),
    np.arccosh: (mp.acosh, 3),
    np.arctanh: (mp.atanh, 3),
    special.erf: (capped(mp.erf), 4),
    special.erfc: (capped(mp.erfc), 6),
    special.erfcx: (erfcx, 6),
    special.expit: (capped(lambda x: 1 / (1 + mp.exp(-x)) if x > -709.78 else None), 4),
}


def errors_in_ulp(found, reference, *arguments):
    errors = []
    with mp.workdps(40):
        for value, *point in zip(
            found.tolist(), *(a.tolist() for a in arguments), strict=True
        ):
            exact = reference(*map(mp.mpf, point))
            if isinstance(exact, mp.mpc):
                assert np.isnan(value), point
            elif exact is not None and np.isinf(float(exact)):
                assert value == float(exact), point
            elif exact is not None:
                errors.append(float(abs(value - exact) / np.spacing(abs(float(exact)))))
    return np.array(errors)


@pytest.mark.parametrize("function", ULP, ids=lambda function: function.__name__)
def test_error_in_ulp(function):
    reference, allowed = ULP[function]
    arguments = [rng.permutation(whole_range()) for _ in range(function.nin)]
    found, vouched = compiled(function, *arguments)
    assert vouched[np.abs(arguments[0]) < 2.0**40].all()
    kept = (argument[vouched] for argument in arguments)
    assert errors_in_ulp(found[vouched], reference, *kept).max() <= allowed


@pytest.mark.parametrize("fixed_base", [False, True])
@pytest.mark.parametrize("largest", [16, 100])
def test_error_of_powers(fixed_base, largest):
    base = np.abs(whole_range())
    base = base[base != 1]
    exponent = np.clip(
        rng.uniform(-750, 750, len(base)) / np.log(base), -largest, largest
    )
    if fixed_base:
        found = compiled_columns(lambda s: [base ** (exponent * s)], len(base), s=1.0)[
            0, 0
        ]
    else:
        found = compiled(np.power, base, exponent)[0]
    assert errors_in_ulp(found, mp.power, base, exponent).max() <= 3


@pytest.mark.parametrize("form", [np.divide, np.multiply, lambda x, s: s / x])
def test_powers_and_logs_of_a_scaled_constant(form):
    x = np.append(10 ** rng.uniform(-3, 9, 20), [1, 0.3])
    s = np.concatenate([EDGES, x, 1 / x])[:, None]
    p = np.array([-3, 0, 0.37, 2, 11.5, 400, np.inf, np.nan])

    def columns(s, p):
        return [1.0, np.log(form(x, s)), form(x, s) ** p]

    s, p = (v.ravel() for v in np.broadcast_arrays(s, p))
    marker, log, power = compiled_columns(columns, len(x), s=s, p=p)
    with np.errstate(all="ignore"):
        _, exact_log, exact_power = columns(s[:, None], p[:, None])
    vouched = ~np.isnan(marker).any(axis=1)
    assert vouched.mean() > 0.3
    np.testing.assert_allclose(log[vouched], exact_log[vouched], 1e-15, 4e-15)
    np.testing.assert_allclose(power[vouched], exact_power[vouched], 4e-15, 1e-307)
    if form is np.divide:
        is_equal = vouched[:, None] & (x == s[:, None])
        assert (log[is_equal] == 0).all()
        assert (power[is_equal] == 1).all()


@pytest.mark.parametrize(
    "exponent", [-8, -7.5, -3, -1.5, -1, -0.5, 0, 1, 1.5, 2, 3, 8, 0.3]
)
def test_constant_exponents(exponent):
    base = np.concatenate([EDGES, rng.normal(0, 10, 200)])
    with np.errstate(all="ignore"):
        expected = np.power(base, np.full(len(base), float(exponent)))
    found = compiled(lambda x: x**exponent, base)[0]
    np.testing.assert_allclose(found, expected, 8 * 2.0**-52, 1e-307)


UFUNCS = [f for f in PRIMITIVES if isinstance(f, np.ufunc) and f.nout == 1]
#: NumPy itself gives either zero, by machine.
EITHER_ZERO = np.minimum, np.maximum, np.fmin, np.fmax


@pytest.mark.parametrize("function", UFUNCS, ids=lambda function: function.__name__)
def test_zeros_infinities_and_nan_are_numpys(function):
    arguments = np.array(list(itertools.product(EDGES, repeat=function.nin))).T
    found, vouched = compiled(function, *arguments)
    with np.errstate(all="ignore"):
        expected = function(*arguments).astype(float)[vouched]
    assert vouched.mean() > (0.6 if function.nin < 3 else 0.4)
    np.testing.assert_allclose(found[vouched], expected, 1e-14, 1e-322)
    zeros = expected == 0
    if function not in EITHER_ZERO:
        assert (np.signbit(found[vouched]) == np.signbit(expected))[zeros].all()


@pytest.mark.parametrize("function", [np.fmod, np.remainder, np.floor_divide])
def test_remainders_have_numpys_bits(function):
    b = rng.choice([-1, 1], 6000) * 10 ** rng.uniform(-3, 3, 6000)
    a = b * rng.integers(-(10**9), 10**9, 6000)  # On the edges, where rounding decides.
    a[::2] = rng.normal(0, 1e4, 3000)
    found, vouched = compiled(function, a, b)
    assert vouched.all()
    assert (found == function(a, b)).all()


def test_each_part_of_the_faddeeva_function_keeps_its_digits():
    x = np.concatenate(
        [rng.uniform(-9, 9, 500), 10 ** rng.uniform(-8, 8, 300), np.arange(64) / 8]
    )
    y = 10 ** rng.uniform(-14, 3, len(x)) * rng.choice([0, 1, 1, 1, 1], len(x))
    y[:200] = rng.uniform(-5, 8, 200)
    with mp.workdps(60):
        exact = np.array(
            [complex(mp.exp(-z * z) * mp.erfc(-1j * z)) for z in map(mp.mpc, x, y)]
        )
    real, vouched = compiled(lambda x, y: special.wofz(x + 1j * y).real, x, y)
    imag = compiled(lambda x, y: special.wofz(x + 1j * y).imag, x, y)[0]
    assert vouched.all()
    np.testing.assert_allclose(real + 1j * imag, exact, 2e-14)
    is_line = (y > 0) | ((y == 0) & (abs(x) < 9))
    np.testing.assert_allclose(real[is_line], exact.real[is_line], 2e-14)


SPECIAL = [
    f
    for name, f in sorted(vars(special).items())
    if isinstance(f, np.ufunc) and f.nin <= 3 and name == f.__name__
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "function", SPECIAL[::7], ids=lambda function: function.__name__
)
def test_functions_without_vector_code_give_scipys_numbers(function):
    x, a = np.linspace(0.1, 0.9, 37), rng.uniform(0.5, 1, 40)

    def columns(a):
        found = function(*(2, a + 2)[: function.nin - 1], a * x)
        return [1.0, *(f(c) for c in np.atleast_2d(found) for f in (np.real, np.imag))]

    expected = [np.broadcast_arrays(*columns(one)) for one in a]
    found = compiled_columns(columns, len(x), a=a)
    np.testing.assert_allclose(found.transpose(1, 0, 2), expected, 1e-13)


def test_logs_of_round_numbers_are_whole():
    assert (compiled(np.log10, 10.0 ** np.arange(23))[0] == np.arange(23)).all()
    assert (
        compiled(np.log2, 2.0 ** np.arange(-1074, 1024))[0] == np.arange(-1074, 1024)
    ).all()
    assert (
        compiled(np.exp2, np.arange(-50.0, 50))[0] == 2.0 ** np.arange(-50, 50)
    ).all()


@pytest.mark.parametrize("ends", [{}, {"left": -3.0, "right": np.nan}])
@pytest.mark.parametrize(
    "knots", [np.linspace(-2, 5, 30), np.geomspace(1e-9, 5, 300), [0, 1]]
)
def test_interp(knots, ends):
    values = rng.normal(size=len(knots))
    x = np.concatenate([EDGES, knots, np.nextafter(knots, -9), rng.uniform(-3, 6, 500)])
    found = compiled(lambda x: np.interp(x, knots, values, **ends), x)[0]
    np.testing.assert_allclose(found, np.interp(x, knots, values, **ends), 0, 2e-15)


@pytest.mark.parametrize("ends", [{}, {"left": -3.0, "right": 0}])
def test_interp_on_a_moved_grid_rounds_as_numpy_does(ends):
    knots, values = np.linspace(5000, 5010, 301), rng.normal(size=301)
    x = np.append(rng.uniform(4999, 5012, 50), knots[[0, -1]])
    z = np.append(rng.uniform(-1e-4, 1e-4, 40), 0)

    def columns(z):
        return [np.interp(x, knots * (1 + z) - z, values, **ends)]

    expected = [columns(one)[0] for one in z]
    np.testing.assert_allclose(
        compiled_columns(columns, 52, z=z)[0], expected, 0, 2e-15
    )


def test_without_avx512():
    """exp and log take another route on other processors."""
    code = "import sys, pytest; sys.exit(pytest.main(sys.argv[1:]))"
    chosen = (
        "-qk",
        "(exp or log or cosh or hypot or erfc or power or faddeeva) and not avx512",
    )
    assert "passed" in run_python(
        code, __file__, *chosen, cwd=ROOT, LINMARG_CPU="generic"
    )
