"""What things are worth: the model, analytic prices, the grid and Greeks."""
