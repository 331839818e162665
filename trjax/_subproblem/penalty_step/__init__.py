"""The dense and sparse halves of `PenaltyExact`."""
