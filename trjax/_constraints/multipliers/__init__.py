"""The methods that solve a sequence of penalised problems."""
