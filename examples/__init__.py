"""Short studies on the public interface. Run one as `python -m examples.NAME`."""
