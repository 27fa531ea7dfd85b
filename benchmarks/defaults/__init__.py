"""Are the defaults good, on any problem? These are the parts of `suite.py`."""
