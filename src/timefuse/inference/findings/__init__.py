"""The findings: few effects, unshrunk, with intervals and a stated false discovery rate."""
