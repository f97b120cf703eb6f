"""This package is the `tamed-torch` command, with one module for each subcommand."""
