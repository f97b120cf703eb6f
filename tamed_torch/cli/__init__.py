"""The `tamed-torch` command."""
