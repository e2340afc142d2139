"""The text of the LLVM function that is being written.

Kernels are Python functions whose operations append lines to a `Listing`. An operation
without side effects is written only once, and outside of every loop that does not
change its operands, so little optimization is left for LLVM to spend time on.
"""

import itertools
from collections.abc import Generator
from contextlib import contextmanager
from contextvars import ContextVar

import attrs


@attrs.define
class _Scope:
    """The function's body, a loop's body or a branch."""

    is_loop: bool
    lines: list[str] = attrs.Factory(list)
    #: The name of the result of each instruction that has no side effects.
    results: dict[str, str] = attrs.Factory(dict)


class Listing:
    """One function. ``registers`` is how many registers make up each vector value."""

    def __init__(self, registers: int) -> None:
        self.registers = registers
        self.declarations: set[str] = set()
        self._allocations: list[str] = []
        self._scopes = [_Scope(is_loop=False)]
        self._numbers = itertools.count()

    @property
    def depth(self) -> int:
        """How many loops and branches enclose the next line."""
        return len(self._scopes) - 1

    def label(self) -> str:
        return f"block{next(self._numbers)}"

    def write(self, line: str) -> None:
        self._scopes[-1].lines.append(line)

    def allocate(self, llvm_type: str) -> str:
        """Room for one variable, which LLVM will turn into a register."""
        name = f"%v{next(self._numbers)}"
        self._allocations.append(f"{name} = alloca {llvm_type}")
        return name

    def in_place(self, instruction: str) -> str:
        """The result of an instruction that must run right here, such as a load."""
        name = f"%v{next(self._numbers)}"
        self.write(f"{name} = {instruction}")
        return name

    def hoisted(self, instructions: list[str], needs: int) -> tuple[list[str], int]:
        """The results of instructions whose operands exist from depth ``needs`` on.

        Also returns the depth at which they were written.
        """
        depth = self.depth
        while depth > needs and self._scopes[depth].is_loop:
            depth -= 1
        scope = self._scopes[depth]
        for instruction in instructions:
            if instruction not in scope.results:
                name = scope.results[instruction] = f"%v{next(self._numbers)}"
                scope.lines.append(f"{name} = {instruction}")
        return [scope.results[instruction] for instruction in instructions], depth

    def enter(self, *, is_loop: bool) -> None:
        self._scopes.append(_Scope(is_loop))

    def leave(self) -> None:
        inner = self._scopes.pop()
        self._scopes[-1].lines += inner.lines

    def body(self) -> str:
        return "\n".join([*self._allocations, *self._scopes[0].lines])


_current: ContextVar[Listing] = ContextVar("listing")


def current() -> Listing:
    """The listing that this thread is writing."""
    return _current.get()


@contextmanager
def writing(registers: int) -> Generator[Listing]:
    listing = Listing(registers)
    token = _current.set(listing)
    try:
        yield listing
    finally:
        _current.reset(token)
