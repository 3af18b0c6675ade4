"""The stages in which `Continuation` finds the front: seed, ends, grow, polish and place."""
