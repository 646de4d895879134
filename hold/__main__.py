"""`python -m hold` is the `hold` command."""

from hold.cli import main

main(prog_name="hold")
