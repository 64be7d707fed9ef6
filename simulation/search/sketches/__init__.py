"""What a plant's equations suggest for its law: terms, and sketches of whole programs."""
