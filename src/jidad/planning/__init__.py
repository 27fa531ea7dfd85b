"""Planning a study: how many measurements it needs, beside other protocols, and after a pilot."""
