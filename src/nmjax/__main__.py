"""`python -m nmjax` is the `nmjax` command."""

from nmjax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
