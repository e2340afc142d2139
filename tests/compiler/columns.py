"""Runs a function's compiled filler by itself, to see the numbers that it writes."""

import numpy as np

from linmarg._compiler.reduction.filler import fill_record, filler_for
from linmarg._compiler.tracing.branches import trace
from linmarg._input.functions import as_traced
from linmarg._runtime.processor import WIDTH


def compiled_columns(function, size, **parameters):
    """An array of shape (columns, samples, rows). NaN in the first marks a doubt."""
    values = np.array(
        np.broadcast_arrays(*map(np.atleast_1d, parameters.values())), float
    )

    def columns(named):
        return as_traced(function, None, named)[0](**named)

    batch = dict(zip(parameters, values[..., None], strict=True))
    found = trace(columns, list(parameters), size, batch)
    assert not isinstance(found, str), found
    return run_filler(found, batch)


def run_filler(found, parameters):
    size, values = found.size, np.hstack(list(parameters.values())).T
    filler = filler_for(found)
    slots = {name: i for i, name in enumerate(parameters)}
    outputs, kept_alive = np.arange(len(found.outputs)) * size, []
    record = np.array(
        fill_record([found], np.ones(size), slots, outputs, 0, kept_alive)
    )
    count, tiles = values.shape[1], []
    values = np.pad(values, ((0, 0), (0, -count % WIDTH)), "edge")
    for first in range(0, count, WIDTH):
        tiles.append(np.empty((len(found.outputs), size, WIDTH)))
        slots = np.ascontiguousarray(values[:, first : first + WIDTH])
        filler.kernel(
            record, 0, size, slots, np.empty(filler.scratch * WIDTH), tiles[-1]
        )
    return np.concatenate(tiles, axis=2)[..., :count].transpose(0, 2, 1)
