"""`python -m jaxfilt` is the command line."""

from jaxfilt.cli import main

main()
