"""A study's results, and the files that hold them."""
