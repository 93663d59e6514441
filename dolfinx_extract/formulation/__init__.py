"""The weak forms and the identities that follow from them; data, conditions and materials."""
