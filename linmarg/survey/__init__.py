"""Many objects at once: `run_survey`, its folder and its workers."""
