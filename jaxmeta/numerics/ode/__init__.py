"""Integration in time: the two methods, their control, batching and derivatives."""
