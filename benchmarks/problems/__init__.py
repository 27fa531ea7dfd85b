"""The models that are not built in, and their exact answers."""
