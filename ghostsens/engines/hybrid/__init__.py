"""The hybrid engine: scarce species jump, and abundant or fast ones flow. See docs/hybrid.md."""
