"""What everything else runs on: threads, machine code, memory limits and errors."""
