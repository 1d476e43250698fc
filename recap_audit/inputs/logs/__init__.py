"""Applications' logs and other tools' exports."""
