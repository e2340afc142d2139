"""Polish a start to its optimum. These modules see only costs and arrays."""
