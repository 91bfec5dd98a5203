"""The functions of R Stem 2.0, from its help pages, on the public interface of `StemModel`."""
