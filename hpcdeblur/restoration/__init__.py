"""Point estimates: one sharp image, without uncertainty."""
