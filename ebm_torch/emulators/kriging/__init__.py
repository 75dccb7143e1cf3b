"""The Gaussian process behind `GPEmulator`: its kernel, its fit, and its pieces."""
