"""The boundary between a model and the methods: the model as flat arrays and their derivatives."""
