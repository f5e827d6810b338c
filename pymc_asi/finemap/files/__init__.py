"""The files that geneticists have: summary statistics, lists of variants, and LD."""
