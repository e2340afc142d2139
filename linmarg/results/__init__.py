"""What a run gives back: samples, their summaries, and their files."""
