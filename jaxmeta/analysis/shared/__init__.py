"""What every analysis shares: checks of its inputs, and its result's status and form."""
