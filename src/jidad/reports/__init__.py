"""The report of an experiment: one page of HTML, with its words and its figures."""
