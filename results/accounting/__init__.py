"""Statutory projections in the style of VM-21 and SSAP No. 108. They make no claim of compliance."""

from results.accounting.summary import statutory_summary

__all__ = ["statutory_summary"]
