"""The benchmarks behind docs/benchmarks.md. Run each from the checkout with `python -m`."""
