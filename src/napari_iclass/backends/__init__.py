"""Where the arithmetic runs. Only this package knows ducc0, scipy.fft or CuPy."""
