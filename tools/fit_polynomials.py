"""Write the polynomials behind the compiled elementary functions.

    python tools/fit_polynomials.py > linmarg/_compiler/elementary/polynomials.py

Each is a Chebyshev fit in 60-digit arithmetic.
"""

import mpmath as mp

mp.mp.dps = 60
#: The reduced ranges are a little wider than in theory, since the reduction rounds.
MARGIN = mp.mpf("1.001")
#: No fit is evaluated at exactly zero, where several of the formulas are 0/0.
NEAR_ZERO = mp.mpf("1e-18")


def of_square(function):
    return lambda square: function(mp.sqrt(square + NEAR_ZERO**2))


def scaled_erfc(t):
    x = 3 * (1 + t) / (1 - t)
    return (x + 3) * mp.exp(x * x) * mp.erfc(x)


HALF_LOG_2, QUARTER_PI = MARGIN * mp.log(2) / 2, MARGIN * mp.pi / 4
#: The name, what is fitted, the function, its range, and the number of terms.
FITS = [
    (
        "EXP",
        "(exp(r) - 1 - r) / r² in powers of r, for |r| ≤ ln(2) / 2.",
        lambda r: (mp.expm1(r + NEAR_ZERO) - (r + NEAR_ZERO)) / (r + NEAR_ZERO) ** 2,
        (-HALF_LOG_2, HALF_LOG_2),
        10,
    ),
    (
        "EXP_SHORT",
        "(exp(r) - 1 - r) / r² in powers of r, for |r| ≤ ln(2) / 32.",
        lambda r: (mp.expm1(r + NEAR_ZERO) - (r + NEAR_ZERO)) / (r + NEAR_ZERO) ** 2,
        (-HALF_LOG_2 / 16, HALF_LOG_2 / 16),
        5,
    ),
    (
        "ATANH",
        "2 (atanh(s) - s) / s³ in powers of s², for |s| ≤ 3 - √8.",
        of_square(lambda s: 2 * (mp.atanh(s) - s) / s**3),
        (0, (MARGIN * (3 - mp.sqrt(8))) ** 2),
        7,
    ),
    (
        "LOG_SHORT",
        "(ln(1 + r) - r) / r² in powers of r, for |r| ≤ 1/30.",
        lambda r: (mp.log1p(r + NEAR_ZERO) - (r + NEAR_ZERO)) / (r + NEAR_ZERO) ** 2,
        (-MARGIN / 30, MARGIN / 30),
        8,
    ),
    (
        "SIN",
        "(sin(r) - r) / r³ in powers of r², for |r| ≤ π/4.",
        of_square(lambda r: (mp.sin(r) - r) / r**3),
        (0, QUARTER_PI**2),
        6,
    ),
    (
        "COS",
        "(cos(r) - 1) / r² in powers of r², for |r| ≤ π/4.",
        of_square(lambda r: -2 * mp.sin(r / 2) ** 2 / r**2),
        (0, QUARTER_PI**2),
        6,
    ),
    (
        "SIN_QUARTERS",
        "sin(πr/2) / r in powers of r², for |r| ≤ 1/2.",
        of_square(lambda r: mp.sinpi(r / 2) / r),
        (0, MARGIN / 4),
        7,
    ),
    (
        "COS_QUARTERS",
        "(cos(πr/2) - 1) / r² in powers of r², for |r| ≤ 1/2.",
        of_square(lambda r: -2 * mp.sinpi(r / 4) ** 2 / r**2),
        (0, MARGIN / 4),
        6,
    ),
    (
        "ATAN",
        "(atan(t) - t) / t³ in powers of t², for |t| ≤ √2 - 1.",
        of_square(lambda t: (mp.atan(t) - t) / t**3),
        (0, (MARGIN * (mp.sqrt(2) - 1)) ** 2),
        11,
    ),
    (
        "ERFC",
        "(x + 3) exp(x²) erfc(x) in powers of t = (x - 3) / (x + 3), for 0 ≤ x ≤ 28.",
        scaled_erfc,
        (-1, mp.mpf(25) / 31),
        23,
    ),
    (
        "ANOMALY_LAG",
        "(E - sin E) / E³ in powers of E², for |E| ≤ π.",
        of_square(lambda e: (e - mp.sin(e)) / e**3),
        (0, (MARGIN * mp.pi) ** 2),
        10,
    ),
    (
        "VERSINE",
        "(1 - cos E) / E² in powers of E², for |E| ≤ π.",
        of_square(lambda e: 2 * mp.sin(e / 2) ** 2 / e**2),
        (0, (MARGIN * mp.pi) ** 2),
        10,
    ),
]


def fit_log_erfc(count=25, end=6):
    """Least squares, weighted by how much an error changes erf in proportion."""
    nodes = [end * mp.sinpi((k + mp.mpf(0.5)) / 400) ** 2 for k in range(200)]
    weights = [x * mp.erfc(x) / mp.erf(x) for x in nodes]
    pairs = list(zip(nodes, weights, strict=True))
    matrix = mp.matrix([[w * x**k for k in range(count)] for x, w in pairs])
    target = mp.matrix([w * mp.log(mp.erfc(x)) / x for x, w in pairs])
    return mp.qr_solve(matrix, target)[0]


def write(name, meaning, coefficients):
    print(f"\n#: {meaning}\n{name} = (")
    for coefficient in coefficients:
        print(f"    {float(coefficient)!r},")
    print(")")


print(
    '"""Polynomials, lowest power first. tools/fit_polynomials.py writes this file."""'
)
for name, meaning, function, interval, count in FITS:
    write(name, meaning, reversed(mp.chebyfit(function, interval, count)))
write(
    "LOG_ERFC", "ln(erfc x) / x for 0 ≤ x ≤ 6, as well as erf needs it.", fit_log_erfc()
)
