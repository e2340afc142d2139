"""Where a user's arrays, tables, units and functions are checked and copied."""
