"""Fine-mapping: from a study's files and an LD matrix to credible sets."""
