"""Checks of the valuation and the engine: against published cases, Monte Carlo and the user's own figures."""
