"""Compiled code gives an outside function only what the user's code would give it."""

import ctypes
import math

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import linmarg as lm
from linmarg._compiler.graph import inner_loops
from linmarg._compiler.tracing.branches import trace
from tests.compiler.columns import compiled_columns

X = np.linspace(0.05, 0.95, 37)
P = np.linspace(-1, 2, 45)


def masked(f, p):
    q = X * p
    out, inside = np.zeros_like(q), (q > 0) & (q < 0.6)
    out[inside] = f(q[inside])
    return [out]


def masked_constant(f, p):
    x = X + 0 * p
    x[...] = X
    out, inside = x * p, x < p - 1.5
    out[inside] = f(x[inside])
    return [out]


def branching(f, p):
    return [f(X * p) + f(p) if p > 0 else X * p]


def raising(f, p):
    return [f(X * math.sqrt(1.5 - p))]


def plain_calls(function):
    """Each sample's column, if it has one, and all that the function was given."""
    columns, given = {}, []

    def noted(value):
        given.extend(np.ravel(value))
        return special.k0(value)

    for i, p in enumerate(P):
        try:
            columns[i] = function(noted, p)[0]
        except ValueError:
            continue
    return columns, np.array(given)


@pytest.fixture
def seen(monkeypatch):
    """The values with which kernels, and NumPy on a trace, call ``special.k0``."""
    values, find = [], inner_loops._find
    real = find(special.k0, (np.dtype(float),), (np.dtype(float),))

    def words(address):
        return ctypes.cast(address, ctypes.POINTER(ctypes.c_int64))

    @inner_loops.LOOP_TYPE
    def loop(context, arrays, count, strides, data):
        first, stride = words(arrays)[0], words(strides)[0]
        for i in range(words(count)[0]):
            values.append(ctypes.c_double.from_address(first + i * stride).value)
        call = inner_loops.LOOP_TYPE(real.info.loop)
        return call(context, arrays, count, strides, data)

    def ufunc(value, signature):
        values.extend(np.ravel(value))
        return special.k0(value)

    ufunc.nin = ufunc.nout = 1
    info = type(real.info).from_buffer_copy(real.info)
    info.loop = ctypes.cast(loop, ctypes.c_void_p).value
    spy = attrs.evolve(real, info=info, ufunc=ufunc)
    monkeypatch.setattr(inner_loops, "_find", lambda *_, kept=loop: spy)
    return values


def assert_among(seen, given):
    assert seen
    assert np.abs(np.array(seen)[:, None] - given).min(axis=1).max() < 1e-14


@pytest.mark.parametrize("function", [masked, masked_constant, branching, raising])
def test_guarded_values_never_reach_the_function(function, seen):
    expected, given = plain_calls(function)

    def columns(p):
        return function(special.k0, p)

    found = compiled_columns(columns, len(X), p=P)[0]
    assert_among(seen, given)
    for i, column in expected.items():
        assert_allclose(found[i], column, rtol=1e-13)


@pytest.mark.parametrize("function", [masked, branching])
def test_nor_do_they_when_numpy_evaluates_a_trace(function, seen):
    batch = {"p": P[:, None]}
    trace(lambda v: function(special.k0, v["p"]), ["p"], len(X), batch).evaluate(batch)
    assert_among(seen, plain_calls(function)[1])


def model_of(function):
    class Own(lm.Basis):
        names = ("a",)

        def columns(self, x, p):
            return function(p)

    data = lm.Likelihood(X, np.sin(5 * X), 0.3)
    return lm.LinearGaussianModel(Own(), lm.GaussianPrior(std=3), data)


def assert_batch_is_right(model):
    p = np.linspace(0.5, 1, 2101)
    expected = [model.marginalize(p=one).log_evidence for one in p[::700]]
    assert_allclose(model.log_marginal_likelihood(p=p)[::700], expected, rtol=1e-10)


def test_rows_that_are_guarded_raise_no_error():
    def where(p):
        q = X * p - 0.3
        return [special.entr(q, out=np.zeros_like(q), where=q > 0)]

    with special.errstate(all="raise"):
        assert_batch_is_right(model_of(lambda p: masked(special.k0, p - 0.7)))
        assert_batch_is_right(model_of(where))


@pytest.mark.parametrize("fault", ["name", "layout"])
def test_numpy_does_the_work_if_its_private_parts_change(fault, monkeypatch):
    look_up = inner_loops._look_up
    if fault == "name":
        monkeypatch.setattr(inner_loops, "_CAPSULE", b"another")
    else:
        wrong = lambda _, inputs: look_up(np.subtract, inputs)  # noqa: E731
        monkeypatch.setattr(inner_loops, "_look_up", wrong)
    monkeypatch.setattr(inner_loops, "_loops_work", inner_loops._loops_work.__wrapped__)
    assert "calls k0" in trace(lambda v: [special.k0(X * v["p"])], ["p"], len(X))
    assert_batch_is_right(model_of(lambda p: [special.k0(X * p)]))
