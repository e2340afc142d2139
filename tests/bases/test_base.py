import warnings

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

import linmarg as lm
from tests.reference import wave

x, y, sigma = wave()


def basis_of(function, **attributes):
    def columns(self, x, tau):
        return function(x, tau)

    return type(
        "Mine", (lm.Basis,), {"names": ("a",), "columns": columns} | attributes
    )()


def model_of(basis, std=3, **options):
    data = lm.Likelihood(x, y, sigma, **options)
    return lm.LinearGaussianModel(
        basis + lm.Constant(), lm.GaussianPrior(std=std), data
    )


def assert_loops_with_one_warning(model, taus):
    expected = [model.marginalize(tau=tau).log_evidence for tau in taus]
    with pytest.warns(lm.VectorizationWarning, match="does not broadcast") as caught:
        for _ in range(2):
            assert_allclose(model.log_marginal_likelihood(tau=taus), expected)
    assert len(caught) == 1


@pytest.mark.parametrize("count", [12, 40])
@pytest.mark.parametrize(
    "function",
    [
        lambda x, tau: [np.exp(-x / tau) if tau > 1 else x],
        lambda x, tau: [np.exp(x / tau) / np.exp(x / tau).max()],
        lambda x, tau: [np.sin(x * tau) - np.sin(x * tau).mean()],
        lambda x, tau: [np.cumsum(np.sin(x * tau), axis=0)],
        lambda x, tau: [x * np.ravel(tau)],
        lambda x, tau: [x * np.max(tau)],
        lambda x, tau: [x * tau if np.any(tau < 0.51) else x],
    ],
)
def test_code_that_does_not_broadcast_never_gives_a_wrong_number(function, count):
    taus = np.random.default_rng(0).permutation(np.linspace(0.5, 9, count))
    assert_loops_with_one_warning(model_of(basis_of(function)), taus)


def test_a_late_failure_to_broadcast_is_caught():
    # The median keeps it from being compiled.
    model = model_of(basis_of(lambda x, tau: [x * tau if np.median(tau) < 5 else x]))
    for _ in range(20):
        model.log_marginal_likelihood(tau=np.linspace(1, 2, 9))
    assert_loops_with_one_warning(model, np.linspace(2, 9, 9))


@pytest.mark.parametrize(
    "options",
    [
        {"std": lambda tau: max(tau, 2)},
        {"jitter": lambda tau: np.mean(tau)},
        {"scale": lambda tau: 1 if tau > 3 else 2},
        {"mean": lambda x, tau: x * tau / (x * tau).max()},
    ],
)
def test_every_other_function_is_checked_too(options):
    assert_loops_with_one_warning(
        model_of(lm.Sinusoid(period="tau"), **options), np.arange(1.0, 9)
    )


def test_vectorized_false_loops_in_silence():
    def function(x, tau):
        assert np.ndim(tau) == 0
        return [x * tau]

    with warnings.catch_warnings(action="error"):
        matrix = basis_of(function, vectorized=False).design_matrix(x, tau=[1, 2, 3])
    assert_allclose(matrix[2, :, 0], 3 * x)


def test_an_attrs_subclass_and_defaults():
    @attrs.frozen
    class Power(lm.Basis):
        names = ("p",)
        offset: float

        def columns(self, x, index, floor=0):
            return [(x + self.offset) ** index + floor]

    model = model_of(Power(1.0))
    assert model.parameters == ("index",)
    assert_allclose(model.basis.design_matrix([1], index=2), [[4, 1]])


def test_overriding_a_built_in_turns_off_its_compiled_columns():
    class Squared(lm.Sinusoid):
        def columns(self, x, **parameters):
            return [column**3 for column in super().columns(x, **parameters)]

    model = model_of(Squared(period="P"))
    assert_allclose(
        model.log_marginal_likelihood(P=[5, 6, 7])[1],
        model.marginalize(P=6).log_evidence,
    )
    assert (
        model.marginalize(P=6).log_evidence
        != model_of(lm.Sinusoid(period=6)).log_marginal_likelihood()
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, tau: x * tau, r"list of 1 arrays .* shape \(12,\) at tau=2"),
        (lambda x, tau: [x, x], "list of 1 arrays"),
        (lambda x, tau: None, "list of 1 arrays"),
        (
            lambda x, tau: [x[:3] * tau],
            r"shape \(3,\) at tau=2.0, but must return \(12,\)",
        ),
        (lambda x, tau: [x * 1j], "complex, but y is real"),
        (lambda x, tau: [np.sqrt(x * (3.5 - tau))], r"'a' is nan at tau=4\.0"),
    ],
)
def test_bad_columns_say_where(function, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model_of(basis_of(function)).log_marginal_likelihood(tau=[2, 3, 4, 1])


def test_a_square_matrix_is_not_transposed_in_silence():
    rows = basis_of(lambda x, tau: np.array([x, x * tau]), names=("a", "b"))
    assert_allclose(rows.design_matrix([1, 2], tau=3), [[1, 3], [2, 6]])
    matrix = basis_of(lambda x, tau: np.column_stack([x, x * tau]), names=("a", "b"))
    with pytest.raises(ValueError, match="list of 2 arrays"):
        matrix.design_matrix([1, 2], tau=3)


def test_composition():
    waves, line = lm.Sinusoid(period="P"), lm.Polynomial(1)
    both = (waves * line + lm.Constant()).rename(P="Q", offset="z").on("t")
    assert both.names == ("cos*c0", "cos*c1", "sin*c0", "sin*c1", "z")
    assert both.parameters == ("Q",)
    matrix = both.design_matrix({"t": x}, Q=[[4], [5]])
    assert matrix.shape == (2, 1, 12, 5)
    assert_allclose(matrix[1, 0, :, 3], x * np.sin(2 * np.pi * x / 5))
    twice = waves + waves.rename(cos="a", sin="b", P="Q")
    model = model_of(twice.rename(P="Q", Q="P"))
    assert model.log_marginal_likelihood(P=3, Q=6) == pytest.approx(
        model_of(twice).marginalize(P=6, Q=3).log_evidence
    )
    with pytest.raises(ValueError, match="duplicate linear names: 'cos', 'sin'"):
        waves + waves
    with pytest.raises(ValueError, match="unknown name to rename 'X'"):
        waves.rename(X="Y")
    with pytest.raises(ValueError, match="unknown column of x 't'"):
        both.design_matrix({"time": x}, Q=1)
    with pytest.raises(TypeError, match=r"\.on\('t'\)"):
        waves.design_matrix({"t": x}, P=1)
    with pytest.raises(TypeError, match="must set `names`"):
        model_of(basis_of(None, names=()))
