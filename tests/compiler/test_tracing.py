"""A user's function compiles to NumPy's numbers, or else stays in NumPy."""

import gc
import logging
import math
import multiprocessing
import operator
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import interpolate, special

import linmarg as lm
from benchmarks import corpus
from benchmarks.real_functions import examine
from benchmarks.user_bases import make_data
from linmarg._compiler.reduction import filler
from linmarg.model.routes.route import SEARCH
from tests.compiler.columns import compiled_columns
from tests.reference import assert_paths, traced_route, wave

x, y, sigma = wave(40)
TAUS = np.random.default_rng(0).uniform(0.5, 9, 2000)

SPLINE = interpolate.CubicSpline([0, 10, 20, 30], [1, 2, 0, 1])


class Mine(lm.Basis):
    def __init__(self, function, count=1):
        self.function, self.names = function, tuple("abc"[:count])

    def columns(self, x, tau):
        return self.function(x, tau)


def model_of(function, count=1, data=(x, y, sigma)):
    basis = Mine(function, count) + lm.Constant()
    return lm.LinearGaussianModel(basis, lm.GaussianPrior(std=3), lm.Likelihood(*data))


def assert_batch_is_right(model, taus=TAUS):
    found = model.log_marginal_likelihood(tau=taus)
    for i in range(0, len(taus), 200):
        expected = model.marginalize(tau=taus[i]).log_evidence
        assert found[i] == pytest.approx(expected, abs=1e-6, rel=1e-9)


def is_compiled(model, **values):
    return not traced_route(model, **(values or {"tau": TAUS})).compiled.needs_numpy


def trees(unary, binary):
    leaves = st.sampled_from(
        ["x", "a", "b", "a", "b", "whole", 0, 2, -1.5, 1e300, True]
    )
    return st.recursive(
        leaves,
        lambda inner: (
            st.tuples(st.sampled_from(unary), inner)
            | st.tuples(st.sampled_from(binary), inner, inner)
            | st.tuples(st.sampled_from([np.where, np.clip]), inner, inner, inner)
        ),
        max_leaves=10,
    )


def evaluate(tree, **leaves):
    if isinstance(tree, tuple):
        return tree[0](*(evaluate(branch, **leaves) for branch in tree[1:]))
    return leaves[tree] if isinstance(tree, str) else tree


ROWS = {"x": np.array([-2.5, 0, 0.3, 1, 7, 1e-200]), "whole": np.arange(-2, 4)}
A, B = np.array([[-3, 0.1, 0, 2, 1e155, 0.7], [0.1, -3, 2, 2, -1e200, 0]])


def check_tree(tree, tolerance):
    with np.errstate(all="ignore"):
        try:
            expected = [
                evaluate(tree, a=a, b=b, **ROWS) + np.zeros(6)
                for a, b in zip(A, B, strict=True)
            ]
        except (TypeError, ArithmeticError):  # NumPy or Python refuses it too.
            return
        try:
            marker, found = compiled_columns(
                lambda **v: [1.0, evaluate(tree, **v, **ROWS)], 6, a=A, b=B
            )
        except AssertionError as declined:
            assert any(
                kind in str(declined) for kind in ("int", "float16", "float32", "bool")
            )
            return
    vouched = ~np.isnan(marker).any(axis=1)
    assert_allclose(found[vouched], np.array(expected)[vouched], tolerance, tolerance)


@settings(max_examples=300)
@given(
    trees(
        [
            np.negative,
            np.abs,
            np.sign,
            np.sqrt,
            np.floor,
            np.ceil,
            np.rint,
            np.logical_not,
        ],
        [
            *(np.add, np.subtract, np.multiply, np.divide, np.mod, np.floor_divide),
            *(np.less, np.equal, np.greater_equal, np.logical_or, operator.and_),
            *(np.minimum, np.maximum, np.heaviside),
        ],
    )
)
def test_trees_of_exact_operations_give_numpys_numbers(tree):
    check_tree(tree, 0)


@settings(max_examples=150)
@given(
    trees(
        [
            np.exp,
            np.log,
            np.tanh,
            np.arctan,
            np.cbrt,
            np.arcsinh,
            special.erf,
            special.expit,
        ],
        [np.add, np.multiply, np.divide, np.hypot, np.logaddexp],
    )
)
def test_trees_of_elementary_functions(tree):
    check_tree(tree, 1e-11)


def accumulated(x, tau):
    total = np.zeros_like(x)
    for k in 1, 2:
        total += np.exp(-k * x / tau)
    return [total * 2]


def in_place(x, tau):
    column = x / tau
    alias, copy = column, column.copy()
    column *= -1
    np.exp(column, out=column)
    column[x > 15] = 0.25
    before = tau
    tau += 1
    return [alias + copy * before / tau]


def through_an_alias(x, tau):
    total = np.zeros_like(x)
    view = total[:]
    total += x / tau
    return [np.where(view > 3, total, 0.0)]


def catching(x, tau):
    try:
        return [x * math.exp(-tau)]
    except Exception:
        return [x * tau]


def into_buffer(x, tau):
    buffer = np.ones(len(x))
    np.sin(x / tau, out=buffer, where=x > tau)
    return [buffer]


def by_parts(x, tau):
    z = np.empty(x.shape, complex)
    z.real, z.imag = np.cos(x / tau), x
    z.imag *= tau
    return [abs(z)]


@pytest.mark.parametrize(
    "function",
    [
        by_parts,
        lambda x, tau: [
            x / np.std(x * tau, ddof=1) + np.var((x / tau)[x > tau], ddof=2)
        ],
        lambda x, tau: [
            x / np.nanmax(np.sqrt(x - tau)) + np.nanmin(np.log(x - tau + 0.01))
        ],
        lambda x, tau: [np.angle(np.interp(x / tau, [1, 2, 9], [1, 2j, 3], left=1j))],
        lambda x, tau: [x * math.log(tau, 10) + math.log(2, tau + 1)],
        accumulated,
        in_place,
        into_buffer,
        through_an_alias,
        catching,
        lambda x, tau: [x * tau if tau > 3 else x],
        lambda x, tau: [x * tau if isinstance(tau, float) else x / tau],
        lambda x, tau: [x * tau if type(tau) is np.float64 else x / tau],
        lambda x, tau: [np.poly1d([tau, 1])(3.0) * np.sin(x / tau)[::-1]],
        lambda x, tau: [special.j0(x / tau) / special.j1(x / tau).max()],
        lambda x, tau: [special.jv(1, special.gammaln(1 + x / tau)) * special.i0e(tau)],
        lambda x, tau: [SPLINE(x) * np.exp(-x / tau)],
        lambda x, tau: [np.full_like(x, tau)],
        lambda x, tau: [
            np.ones_like(x * tau) + np.full_like(x * tau, 2) * np.sinc(x / tau)
        ],
        lambda x, tau: [np.polyval([tau, 1, 2], x / 20) + np.polyval([1, 2], x / tau)],
        lambda x, tau: [np.polynomial.polynomial.polyval(x / tau, [1, 2, 3])],
        lambda x, tau: [np.where(x > tau, (x - tau) ** (1 / tau), 0)],
        lambda x, tau: [((x > tau) + (x > 5)) * 2 - ~(x < 2 * tau) * 1],
        lambda x, tau: [np.select([x < tau, x < 2 * tau], [x, tau], -1).round(1)],
        lambda x, tau: [np.nan_to_num(np.log(x - tau)) + divmod(-x, tau)[1]],
        lambda x, tau: [np.exp(-(np.cumsum(x - x.mean()) ** 2) / 1e4 / tau)],
        lambda x, tau: [np.sin(lm.orbits.solve_kepler(x * tau, tau / 10))],
        lambda x, tau: [np.sin(x * tau * 1e9) + np.cos(x * np.exp(3 * tau))],
        lambda x, tau: np.stack([special.ndtr(x / 3 - tau)]),
    ],
)
@pytest.mark.filterwarnings("ignore::linmarg.VectorizationWarning")
def test_what_compiles(function):
    model = model_of(function)
    assert is_compiled(model)
    assert_batch_is_right(
        model, np.round(TAUS * 3) / 3 if function.__name__ == "<lambda>" else TAUS
    )


#: Nothing can hide from this test, which is false for NumPy's numbers and arrays.
is_tracer = gc.is_tracked


def through_a_plain_alias(x, tau):
    total = np.zeros_like(x)
    view = np.ma.asarray(total)
    total += x / tau
    return [np.asarray(view) ** 2]


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x, tau: [np.sin(x * int(9 * tau))], "more than 16 ways"),
        (lambda x, tau: [np.cumprod(np.exp(-x / tau), axis=-1)], "cumprod"),
        (lambda x, tau: [(x / tau).astype("f4")], "float32"),
        (lambda x, tau: [np.add(x, tau, dtype=int, casting="unsafe")], "casting"),
        (lambda x, tau: [x * tau - x[x > tau][0]], "a mask selects"),
        (lambda x, tau: [x * (x > tau)[x > 2 * tau].size], "uses .size"),
        (lambda x, tau: [np.interp(x / tau, [0, 1, 1, 9], [0, 1, 2, 3])], "increasing"),
        (lambda x, tau: [x if is_tracer(tau) else x * tau], "different"),
        (through_a_plain_alias, "another name"),
    ],
)
@pytest.mark.filterwarnings("ignore::linmarg.VectorizationWarning")
def test_what_stays_in_numpy_says_why(function, reason, caplog):
    model = model_of(function)
    with caplog.at_level(logging.INFO, "linmarg"):
        assert_batch_is_right(model)
        assert not is_compiled(model)
    (record,) = caplog.records
    assert "Mine.columns" in record.message
    assert reason in record.message


def test_each_batch_is_checked_all_over_its_range():
    def function(x, tau):
        width = np.where((tau > 14) & (tau < 17), 2 * tau, tau)
        return [np.exp(-x / (tau if is_tracer(tau) else width))]

    model = model_of(function)
    assert_batch_is_right(model)
    assert is_compiled(model)
    assert_batch_is_right(model, np.linspace(10, 19, 2000))
    assert_batch_is_right(model_of(function), np.linspace(10, 40, 2000))


def test_code_that_writes_to_x_has_its_own():
    def writing(x, tau):
        x[x < 3] = 3
        x /= tau
        return [np.exp(-x)]

    def pure(x, tau):
        return [np.exp(-np.maximum(x, 3) / tau)]

    def with_slope(function):
        data = lm.Likelihood(
            {"t": x}, y, sigma, mean=lambda x, tau: function(x["t"], tau)[0]
        )
        basis = (Mine(function) + lm.Polynomial(1)).on("t")
        return lm.LinearGaussianModel(basis, lm.GaussianPrior(std=3), data)

    model, expected, grid = with_slope(writing), with_slope(pure), np.arange(9.0)
    assert is_compiled(model)
    for tau in TAUS, 2.0:
        assert_allclose(
            *(m.log_marginal_likelihood(tau=tau) for m in (model, expected))
        )
    assert_allclose(*(m.predict({"t": grid}, tau=2).mean for m in (model, expected)))
    assert (grid == np.arange(9)).all()


@pytest.mark.filterwarnings("ignore::linmarg.VectorizationWarning")
def test_a_rare_underflow_that_is_caught():
    def function(x, tau):
        try:
            with np.errstate(under="raise"):
                return [np.sin(x) + np.exp(-1 / abs(tau - 4))]
        except FloatingPointError:
            return [x]

    taus = TAUS.copy()
    taus[200] = 4.001
    assert_batch_is_right(model_of(function), taus)


def test_a_kept_tracer_is_as_good_as_its_value():
    class Memory(list):
        pass

    kept = Memory()

    def function(x, tau):
        kept.append((tau, np.exp(-x / tau), x[x > tau]))
        return [kept[-1][1] + 0 * kept[0][1]]

    model = model_of(function)
    assert_batch_is_right(model)
    assert is_compiled(model)
    tau, column, selection = kept[0]
    assert type(tau) is not np.float64
    assert {tau: f"{tau:.3f}"} == {TAUS[0]: f"{TAUS[0]:.3f}"}
    assert math.exp(tau) == math.exp(TAUS[0])
    assert type(column * 2) is np.ndarray
    assert selection.tolist() == x[x > TAUS[0]].tolist()
    assert (pickle.loads(pickle.dumps(column)) == np.exp(-x / TAUS[0])).all()


@pytest.mark.filterwarnings("ignore::linmarg.VectorizationWarning")
def test_a_branch_that_was_never_traced_is_right_and_is_searched():
    def function(x, tau):
        return [np.sin(x) if 20 < tau < 21 else np.exp(-x / tau)]

    model = model_of(function)
    route = traced_route(model, tau=TAUS)
    taus = np.append(TAUS[:99], 20.5)
    expected = [model.marginalize(tau=tau).log_evidence for tau in taus]
    assert_allclose(route.many({"tau": taus[:, None]}, 100), expected, 1e-9)
    assert np.isfinite(route.many({"tau": taus[:, None]}, 100, SEARCH)).all()


@pytest.mark.filterwarnings("ignore::linmarg.VectorizationWarning")
def test_errors_are_raised_and_caught_as_in_plain_calls():
    def forgiving(x, tau):
        try:
            return [np.nan_to_num(x * math.log(tau - 1))]
        except ValueError:
            return [np.sin(x)]

    def strict(x, tau):
        if tau < 1:
            raise KeyError("too short")
        return [np.exp(-x / tau)]

    assert_batch_is_right(model_of(forgiving), np.linspace(3, 0.5, 2000))
    with pytest.raises(KeyError, match="too short"):
        model_of(strict).log_marginal_likelihood(tau=TAUS)


def test_data_sets_that_are_alike_are_each_normalized_by_their_own_rows():
    basis = Mine(lambda x, tau: [np.exp(-x / tau) / np.exp(-x / tau).sum()])
    data = [lm.Likelihood(x[s], y[s], sigma[s]) for s in (slice(25), slice(25, None))]
    model = lm.LinearGaussianModel(basis, lm.GaussianPrior(std=3), data)
    assert is_compiled(model)
    assert_batch_is_right(model)


@pytest.mark.filterwarnings("ignore::linmarg.VectorizationWarning")
@pytest.mark.parametrize("family", list(corpus.FAMILIES)[1:])
def test_real_functions(family):
    """Every third of the benchmark's functions."""
    models = list(corpus.FAMILIES[family]())[1::3]
    found = [examine(f, count, make_data(70), 500, 20)[2:] for _, f, count in models]
    compiles, is_right = np.transpose(found)
    assert is_right.all()
    assert compiles.mean() > 0.8


def test_captured_state_takes_effect_on_the_next_call():
    state = {
        "array": np.ones(len(x)),
        "number": 1.0,
        "function": np.sin,
        "table": [0.0, 1],
    }

    def function(x, tau):
        wavy = state["function"](state["number"] * x / tau) * state["array"]
        return [wavy + np.interp(x / tau, [0, 9], state["table"]), state["array"] * x]

    model = model_of(function, 2)
    for change in [
        lambda: None,
        lambda: state["array"].put(7, 3.0),
        lambda: state.update(number=1.5),
        lambda: state.update(function=np.tanh),
        lambda: state["table"].reverse(),
    ]:
        change()
        assert_batch_is_right(model)
        assert is_compiled(model)


def test_small_batches_compile_nothing_and_like_models_compile_once():
    def function(x, tau):
        return [np.arctan((x - x.mean()) / tau) ** 5]

    def compilations():
        return filler._compiled.cache_info().misses

    before = compilations()
    model_of(function).log_marginal_likelihood(tau=2.0)
    model_of(function).log_marginal_likelihood(tau=TAUS[:64])
    assert compilations() == before
    for size in 30, 45, 60:
        assert_batch_is_right(model_of(function, data=wave(size, size)))
    assert compilations() == before + 1


def decays(x, tau):
    return [np.exp(-x / tau), np.exp(-x / (tau * 1.001))]


def test_pickles_forks_and_threads_give_one_result():
    model, taus = model_of(decays, 2), np.tile(TAUS, 30)
    lm.set_num_threads(1)
    expected = model.log_marginal_likelihood(tau=taus)
    lm.set_num_threads(3)
    for copy in model, pickle.loads(pickle.dumps(model)):
        assert (copy.log_marginal_likelihood(tau=taus) == expected).all()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert (
            pool.apply(model.log_marginal_likelihood, (), {"tau": taus}) == expected
        ).all()


def test_every_function_of_a_model_compiles_through_every_operator():
    table = {"t": x, "airmass": 1 + np.sin(x) ** 2}
    line = lm.GaussianLine(center=lambda z: 8 * (1 + z), width="w")
    template = lm.Template(
        np.arange(-9.0, 40), np.sin(np.arange(49.0)), stretch=lambda z: 1 + z
    )
    basis = (
        Mine(lambda x, tau: [np.exp(-x / tau)]) * lm.Sinusoid("P") + line + template
    ).on("t")
    data = lm.Likelihood(
        table,
        y,
        sigma,
        mean=lambda x, z: z * x["airmass"],
        jitter=lambda w: w / 10,
        scale=lambda z: np.exp(z),
    )
    prior = lm.GaussianPrior(lambda z: z * np.arange(4), std=lambda w: 1 + w)
    model = lm.LinearGaussianModel(basis.rename(tau="decay"), prior, data)
    values = {"decay": 4.0, "P": 6.0, "z": 0.1, "w": 2.0}
    assert is_compiled(model, **values)
    assert_paths(model, model.marginalize(**values).log_evidence, **values)
    with pytest.raises(ValueError, match=r"stretch is -1\.0 at z=-2\.0"):
        model.log_marginal_likelihood(**values | {"z": np.append(np.zeros(2000), -2)})


def test_a_time_of_transit_in_place_of_the_phase():
    def phase(e, omega):
        E = 2 * np.arctan(np.tan((np.pi / 2 - omega) / 2) * np.sqrt((1 - e) / (1 + e)))
        return e * np.sin(E) - E

    orbit = lm.Keplerian(phase=phase, t_ref=7.0)
    assert orbit.parameters == ("P", "e", "omega")
    values = {"P": 5.0, "e": 0.4, "omega": 0.9}
    # At a transit ω + f is a quarter turn, which leaves only e cos ω.
    assert orbit.design_matrix([7.0], **values)[0, 0] == pytest.approx(
        0.4 * np.cos(0.9)
    )
    model = lm.LinearGaussianModel(
        orbit, lm.GaussianPrior(std=3), lm.Likelihood(x, y, sigma)
    )
    assert is_compiled(model, **values)
    assert_paths(model, model.marginalize(**values).log_evidence, **values)
