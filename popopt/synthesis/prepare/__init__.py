"""Steps that change the targets before a problem is solved."""
