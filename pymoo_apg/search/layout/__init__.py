"""Where the descents that trace the front start and aim."""
