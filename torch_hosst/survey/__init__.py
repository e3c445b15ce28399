"""What a signal says about the settings that suit it."""
