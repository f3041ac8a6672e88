"""The error of `denoise` on real scenes, beside peers that are tuned on the truth."""
