"""`python -m mirrorjax`."""

from mirrorjax.cli._main import command

command()
