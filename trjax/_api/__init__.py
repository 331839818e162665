"""Entry points: they check input, pick defaults and compile."""
