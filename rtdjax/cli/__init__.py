"""The command line: arguments and TOML in, calls to the public interface out."""
