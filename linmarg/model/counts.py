"""A model with only the first few copies of its repeated basis."""

from .._runtime.errors import silenced
from ..bases import Constant
from ..bases.compose import with_copies
from ..likelihood import with_basis
from ..prior import GaussianPrior, from_parts, parts_of
from .linear_gaussian import LinearGaussianModel, structure_of
from .structure.prior_parts import without

#: A model needs a coefficient. If no other is left, it has this one, frozen at zero.
_PLACEHOLDER = "zero"
_REFUSAL = "cannot be left out by sample_counts"


def with_count(model: LinearGaussianModel, count: int) -> LinearGaussianModel:
    structure = structure_of(model)
    (family,) = structure.families
    gone = {copy[name] for copy in family.copies[count:] for name in family.linear}
    basis = with_copies(model.basis, count)
    whole = model.likelihood
    likelihoods = [
        with_basis(one, with_copies(one.basis, count))
        for one in (whole if isinstance(whole, tuple) else [whole])
    ]
    parts = tuple(
        left
        for part in parts_of(structure.prior_in_full)
        for left in without(part, part.names or model.names, gone, _REFUSAL)
    )
    if not parts:
        name = _PLACEHOLDER
        while name in model.parameters:
            name += "_"
        basis, parts = Constant(name), parts_of(GaussianPrior(std=0))
    data = likelihoods if isinstance(whole, tuple) else likelihoods[0]
    with silenced():  # The whole model has given them.
        return LinearGaussianModel(basis, from_parts(parts), data)
