"""Complex boxes. Operations are lowered to real pairs, so every real rule serves unchanged."""
