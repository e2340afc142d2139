"""From graphs to evidences, in compiled code."""
