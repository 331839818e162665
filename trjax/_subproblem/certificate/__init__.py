"""The evidence behind the success of an exact solver."""
