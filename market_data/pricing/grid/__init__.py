"""The backward solver that values any claim on a fund, and the tables that paths read from it."""
