"""Parameters that a model keeps live: which they are, and how a block follows them."""
