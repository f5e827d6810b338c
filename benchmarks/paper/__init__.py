"""The experiments of Griffin, Łatuszyński and Steel, and the samplers that they compare with."""
