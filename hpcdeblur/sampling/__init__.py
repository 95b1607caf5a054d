"""The block Gibbs sampler: tiling, block updates, precision draws and moments."""
