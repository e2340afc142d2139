import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def real_data():
    from benchmarks.problems import DATA

    if not DATA.is_dir():
        pytest.skip("the folder of public data is absent")
    return DATA


@pytest.fixture(autouse=True)
def _default_threads():
    import linmarg

    yield
    linmarg.set_num_threads(None)
