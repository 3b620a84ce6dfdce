"""The release of syncloc. The wire and each stored format have versions of their own."""

VERSION = "0.1.0"
