"""The graph of a traced function, its primitives and its derivatives."""
