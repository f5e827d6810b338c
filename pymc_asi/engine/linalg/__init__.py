"""Cross products, from X as it is stored, copied or packed, and triangular solves."""
