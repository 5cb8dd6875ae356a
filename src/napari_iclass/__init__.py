"""See through scattering layers with I-CLASS."""
