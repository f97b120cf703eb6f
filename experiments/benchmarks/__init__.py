"""tamed_torch beside its peers. Every figure is a ratio within one run."""
