"""Where cross products come from: X as it is stored, copied, or packed."""
