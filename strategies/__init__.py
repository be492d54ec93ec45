"""Hedging strategies: derive from `Strategy`, read the `View`, return target holdings."""

from strategies.interface import Holdings, Strategy, View

__all__ = ["Holdings", "Strategy", "View"]
