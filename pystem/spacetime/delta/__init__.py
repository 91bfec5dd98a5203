"""Delta models: one response, fitted as the two independent responses of `COMPONENTS`."""
