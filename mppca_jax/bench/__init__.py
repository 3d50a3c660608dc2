"""Seeded trials of problems by methods: `python -m mppca_jax.bench --help`."""
