"""What happens: the market on each date of simulated, historical and scenario paths."""
