"""A streaming digital twin of a power grid."""
