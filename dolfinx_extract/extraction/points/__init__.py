"""Values, derivatives and stresses at points."""
