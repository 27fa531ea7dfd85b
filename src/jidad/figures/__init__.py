"""The figures that need no run, which `plots` and a report both draw."""
