"""One piece of a model that parameters change, in the form that is traced."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs

from ..._algebra.common import Numbers
from ..._compiler.graph.trace import Trace
from ..._compiler.tracing.branches import agrees
from ..._input.arrays import stack_parts
from ..._input.functions import Values


@attrs.frozen(eq=False)
class Source:
    """A function from the parameters to columns of ``size`` rows."""

    #: What to call it in a message.
    label: str
    function: Callable[[Values], Sequence[Numbers]]
    parameters: tuple[str, ...]
    size: int
    #: A user's code may read state that changes, so it is traced afresh for each call.
    runs_users_code: bool
    #: Whether it is a term of the basis or a mean, and not a setting.
    makes_columns: bool = False
    #: Whether its columns must pass through NumPy anyway, to be whitened.
    needs_whitening: bool = False
    #: Whether each column comes as two, its real part and then its imaginary part.
    is_complex: bool = False
    #: The same for one sample, if that can be had with no checks and so more quickly.
    bare: Callable[[Values], Any] | None = None

    def batch(self, values: Values) -> Values:
        return {name: values[name] for name in self.parameters}

    def agrees_with(self, trace: Trace, values: Values, rows: list[int]) -> bool:
        """Whether a trace gives what plain calls do, for those samples of a batch."""
        return agrees(trace, self.function, self.batch(values), rows, self.is_complex)

    def columns(self, values: Values) -> Sequence[Numbers]:
        """The columns as the algebra has them, with imaginary parts as more rows."""
        found: Sequence[Any] = self.function(values)
        if not self.is_complex:
            return found
        pairs = zip(found[::2], found[1::2], strict=True)
        return [stack_parts(real + 1j * imag, self.size) for real, imag in pairs]
