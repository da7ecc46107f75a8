"""Entry points: checks, batch axes, the working type, failures and the choice of back end."""
