"""Statutory projections in the style of VM-21 and SSAP No. 108. They make no claim of compliance."""
