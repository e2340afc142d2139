"""The fit of a function to a stack of curves. One curve is a stack of one."""
