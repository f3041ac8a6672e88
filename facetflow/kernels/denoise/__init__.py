"""The stages of `denoise`. The module `plane` runs them in order."""
