"""ln evidence of hard problems against mpmath at 60 digits.

    python -m benchmarks.accuracy

The reference builds its own columns from the raw inputs: x, y, sigma, the prior and
the period. The allowance is 1e-6 + 1e-9 |ln Z|, or else the largest change in the
reference over six random changes of the last digit of those inputs.
"""

import warnings

import attrs
import mpmath as mp
import numpy as np
from scipy import linalg, stats

import linmarg as lm
from benchmarks.problems import DATA

FAMILIES = (
    "signal-to-noise to 1e8",
    "offset of 1e6",
    "prior widths 1e-8 to 1e12",
    "raw Julian dates",
    "scales 1e30 apart",
    "duplicate columns",
    "nearly collinear columns",
    "K > N",
    "period far longer than the data",
)
EACH = 25


def log_evidence(columns, y, sigma, mean, std):
    """ln N(y | Mμ, C + MΛMᵀ) for diagonal C and Λ, in the precision of mpmath."""
    residual = [
        (mp.mpf(value) - mp.fsum(c[i] * m for c, m in zip(columns, mean, strict=True)))
        / s
        for i, (value, s) in enumerate(zip(y, sigma, strict=True))
    ]
    rows = [
        [mp.mpf(value) * width / s for value, s in zip(column, sigma, strict=True)]
        for column, width in zip(columns, std, strict=True)
    ] + [residual]
    gram = [[mp.fdot(a, b) for b in rows[: i + 1]] for i, a in enumerate(rows)]
    log_det = mp.fsum(mp.log(2 * mp.pi * mp.mpf(s) ** 2) for s in sigma)
    for k in range(len(columns)):
        pivot = gram[k][k] + 1
        log_det += mp.log(pivot)
        for i in range(k + 1, len(rows)):
            for j in range(k + 1, i + 1):
                gram[i][j] -= gram[i][k] * gram[j][k] / pivot
    return -(gram[-1][-1] + log_det) / 2


def _anomaly(mean, e):
    near = mean - 2 * mp.pi * mp.nint(mean / (2 * mp.pi))
    low, high = -mp.pi, +mp.pi
    for _ in range(130):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if middle - e * mp.sin(middle) < near else (low, middle)
        )
    return low


def orbit_curve(times, P, e, omega, M0):
    """cos(ω + f) + e cos ω in mpmath, with Kepler's equation solved by bisection."""
    e, found = mp.mpf(e), []
    for time in times:
        E = _anomaly(2 * mp.pi * float(time) / P - M0, e)
        f = 2 * mp.atan2(mp.sqrt(1 + e) * mp.sin(E / 2), mp.sqrt(1 - e) * mp.cos(E / 2))
        found.append(mp.cos(omega + f) + e * mp.cos(omega))
    return found


@attrs.define
class Problem:
    """A sinusoid, a polynomial, and the columns of ``extra``."""

    t: np.ndarray
    extra: np.ndarray
    degree: int
    period: np.ndarray
    sigma: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    y: np.ndarray

    def model(self):
        x = {"t": self.t} | {f"e{k}": c for k, c in enumerate(self.extra)}
        basis = (lm.Sinusoid(period="P") + lm.Polynomial(self.degree)).on("t")
        if len(self.extra):
            basis += lm.Linear(list(x)[1:])
        prior = lm.GaussianPrior(self.mean, std=self.std)
        return lm.LinearGaussianModel(
            basis, prior, lm.Likelihood(x, self.y, self.sigma)
        )

    def reference(self):
        with mp.workdps(60):
            t = [mp.mpf(value) for value in self.t]
            turns = [2 * value / float(self.period) for value in t]
            columns = [[f(value) for value in turns] for f in (mp.cospi, mp.sinpi)]
            columns += [[value**k for value in t] for k in range(self.degree + 1)]
            columns += [[mp.mpf(value) for value in c] for c in self.extra]
            rest = self.y, self.sigma, self.mean, self.std
            return log_evidence(columns, *(array.tolist() for array in rest))

    def sensitivity(self, reference):
        rng = np.random.default_rng(0)
        inputs = attrs.asdict(self)
        del inputs["degree"]
        nudged = (
            {
                k: np.nextafter(v, rng.choice([-np.inf, np.inf], v.shape))
                for k, v in inputs.items()
            }
            for _ in range(6)
        )
        return max(
            float(abs(attrs.evolve(self, **own).reference() - reference))
            for own in nudged
        )


def make(family, seed):
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    size = rng.integers(2, 7) if family == "K > N" else rng.integers(8, 40)
    t = rng.uniform(0, 100, size)
    sigma = rng.uniform(0.5, 2, size)
    degree = int(rng.integers(3))
    period = 10 ** rng.uniform(0, 2)
    extra = rng.normal(size=(rng.integers(6, 20) if family == "K > N" else 2, size))
    count = 3 + degree + len(extra)
    scale = np.concatenate([[1, 1], 100.0 ** -np.arange(degree + 1), [1] * len(extra)])
    truth = rng.normal(size=count) * scale * 10 ** rng.uniform(0, 3)
    std = scale * 10 ** rng.uniform(3, 8)
    mean = rng.normal(size=count) * scale
    if family == "signal-to-noise to 1e8":
        truth = rng.normal(size=count) * scale * 10 ** min(rng.uniform(3, 9), 8)
        std *= 1e4
    elif family == "offset of 1e6":
        truth[2], std[2] = 1e6, 10 ** rng.uniform(6, 9)
    elif family == "prior widths 1e-8 to 1e12":
        std = 10.0 ** rng.integers(-8, 13, count)
        truth = mean + np.minimum(std, 1e3 * scale) * rng.normal(size=count)
    elif family == "scales 1e30 apart":
        extra *= np.array([[1e15], [1e-15]])
        for array in truth, std, mean:
            array[-2:] *= [1e-15, 1e15]
    elif family == "duplicate columns":
        extra[1] = extra[0] if seed % 2 else 1
        std = std * 1e4
    elif family == "nearly collinear columns":
        extra[1] = extra[0] + 10 ** rng.uniform(-14, -4) * extra[1]
        std = std * 1e3
    elif family == "period far longer than the data":
        period, degree = 10 ** rng.uniform(3, 8), 0
        truth, std, mean = (np.append(a[:3], a[-2:]) for a in (truth, std * 1e4, mean))
    waves = [f(2 * np.pi * t / period) for f in (np.cos, np.sin)]
    design = np.array([*waves, *(t**k for k in range(degree + 1)), *extra])
    y = truth @ design + sigma * rng.normal(size=size)
    if family == "raw Julian dates":
        t = t + 2_460_000
        std[2:-2] = 10 ** rng.uniform(4, 12)
    return Problem(t, extra, degree, np.array(period), sigma, mean, std, y)


def ours(problem):
    model = problem.model()
    period = float(problem.period)
    return {
        "careful": model.marginalize(P=period).log_evidence,
        "batch": model.log_marginal_likelihood(P=[period, period * 1.1])[0],
        "scalar": model.log_marginal_likelihood(P=period),
    }


def peers(problem):
    model = problem.model()
    M = model.basis.design_matrix(model.likelihood.x, P=problem.period)
    variance = problem.sigma**2
    r = problem.y - M @ problem.mean
    B = np.diag(variance) + (M * problem.std**2) @ M.T

    def dense():
        return -0.5 * (r @ np.linalg.solve(B, r) + np.linalg.slogdet(2 * np.pi * B)[1])

    def woodbury():
        lower = linalg.cholesky(
            np.diag(problem.std**-2.0) + (M.T / variance) @ M, lower=True
        )
        z = linalg.solve_triangular(lower, M.T @ (r / variance), lower=True)
        log_det = (
            np.log(2 * np.pi * variance).sum()
            + 2 * np.log(problem.std * np.diag(lower)).sum()
        )
        return -0.5 * (r @ (r / variance) - z @ z + log_det)

    def scipy():
        return stats.multivariate_normal(cov=B).logpdf(r)

    found = {}
    for method in dense, woodbury, scipy:
        try:
            with warnings.catch_warnings(action="ignore"):
                found[method.__name__] = method()
        except ValueError:
            found[method.__name__] = np.nan
    return found


def errors(problem, values):
    """The error of each value, and the allowance."""
    reference = problem.reference()
    allowed = max(1e-6 + 1e-9 * abs(float(reference)), problem.sensitivity(reference))
    return {
        name: float(abs(value - reference)) for name, value in values.items()
    }, allowed


#: NIST's certified coefficients for Filip, its residual deviation, and that of c0.
FILIP = [
    *(-1467.48961422980, -2772.17959193342, -2316.37108160893, -1127.97394098372),
    *(-354.478233703349, -75.1242017393757, -10.8753180355343, -1.06221498588947),
    *(-0.0670191154593408, -0.00246781078275479, -0.0000402962525080404),
]
FILIP_SIGMA, FILIP_STD = 0.00334801051324544, 298.084530995537


def filip():
    """Correct digits in the worst coefficient by each method, and in the std of c0."""
    from statsmodels.api import OLS

    x, y = np.loadtxt(DATA / "nist/filip.csv", delimiter=",", skiprows=1, unpack=True)
    M = x[:, None] ** np.arange(11)
    data = lm.Likelihood(x, y, FILIP_SIGMA)
    model = lm.LinearGaussianModel(
        lm.Polynomial(10), lm.GaussianPrior(std=np.inf), data
    )
    posterior = model.marginalize().posterior
    with warnings.catch_warnings(action="ignore"):
        ratios = {
            "Polynomial": posterior.mean / FILIP,
            "std of c0": posterior.std[0] / FILIP_STD,
            "bare arrays": lm.marginalize(
                y, M, FILIP_SIGMA**2, 0, np.inf
            ).posterior.mean
            / FILIP,
            "lstsq": np.linalg.lstsq(M, y, None)[0] / FILIP,
            "OLS": OLS(y, M).fit().params / FILIP,
        }
    return {
        k: max(0.0, -np.log10(np.max(abs(v - 1)) + 1e-16)) for k, v in ratios.items()
    }


def main():
    methods = "careful", "batch", "dense", "woodbury", "scipy"
    print("| problems |", " | ".join(methods), "|\n|" + " --- |" * 6)
    for family in FAMILIES:
        problems = (make(family, seed) for seed in range(EACH))
        found = [errors(p, ours(p) | peers(p)) for p in problems]
        cells = []
        for method in methods:
            passed = sum(own[method] <= allowed for own, allowed in found)
            values = [own[method] for own, _ in found if np.isfinite(own[method])]
            cells.append(
                f"{passed}, " + (f"{max(values):.0e}" if values else "refused")
            )
        print(f"| {family} |", " | ".join(cells), "|")
    if DATA.is_dir():
        print(
            "\nFilip:", ", ".join(f"{k} {digits:.1f}" for k, digits in filip().items())
        )


if __name__ == "__main__":
    main()
