"""The classical baseline: linear-tangent guidance for a planar descent at constant thrust."""
