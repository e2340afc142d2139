"""What `value_and_gradient` costs against `marginalize`, in CPU time.

python -m benchmarks.gradients
"""

import time

import linmarg as lm
from benchmarks import problems
from benchmarks.timing import header, race, row
from benchmarks.user_bases import make_data, model_of, ringdown

WAVE = lm.Sinusoid("P") + lm.Constant()


def with_noise(size, kernel):
    x, y, sigma = make_data(size)
    data = lm.Likelihood(x, y, noise=lm.ProcessNoise(kernel, sigma), jitter="s")
    return lm.LinearGaussianModel(WAVE, lm.GaussianPrior(std=3), data)


def models():
    found = {}
    if problems.DATA.is_dir():
        orbit = {"P": 4.2307, "e": 0.02, "omega": 1.0, "M0": 2.0, "s": 3.0}
        found["51 Peg, with a jitter"] = problems.peg51().model, orbit
    for size in 60, 10**4:
        model = model_of(ringdown, lm.Likelihood(*make_data(size)))
        found[f"a user's ringdown, N = {size:,}"] = model, {"tau": 3.0, "omega": 0.3}
    values = {"P": 3.0, "a": 0.5, "length": 2.0, "s": 0.1}
    for size in 200, 10**4:
        model = with_noise(size, lm.kernels.Matern32("a", "length"))
        found[f"a sinusoid and a Matérn process, N = {size:,}"] = model, values
    model = with_noise(300, lm.kernels.SquaredExponential("a", "length"))
    return found | {"a sinusoid and a dense kernel, N = 300": (model, values)}


def main():
    lm.set_num_threads(1)
    header("model", "µs", "times `marginalize`")
    for name, (model, values) in models().items():
        ours, plain = race(
            lambda: model.value_and_gradient(**values),
            lambda: model.marginalize(**values),
            rounds=40,
            clock=time.process_time,
        )
        row(name, f"{1e6 * ours:,.0f}", f"{ours / plain:.1f}")


if __name__ == "__main__":
    main()
