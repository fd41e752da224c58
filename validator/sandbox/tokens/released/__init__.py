"""The templates of the reference token's version 0.1.0, which later versions still have."""
