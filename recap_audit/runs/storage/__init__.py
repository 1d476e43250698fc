"""What a run stores: its folder, manifest, journal and databases."""
