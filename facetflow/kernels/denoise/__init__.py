"""The stages of `denoise`; `plane` puts them together."""
