"""All that other likelihoods add to the collapsed sampler. See docs/method/likelihoods.md."""
