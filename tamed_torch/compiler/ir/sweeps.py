"""`engines/costs.py` imports these two functions of `vectorise` from here."""

from tamed_torch.compiler.ir.vectorise import cost_within, within_a_path

__all__ = ["cost_within", "within_a_path"]
