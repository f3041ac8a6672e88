"""Tell the ground from what stands on it, in one patch of a surface model, and fill under that.

`features` describes each pixel, `classifier` weighs those in a few rounds, and `patch` makes the
decisions. Heights and distances are in metres.
"""
