"""Many scenes in one run: their list, the run and its report."""
