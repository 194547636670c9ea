"""What models are made of. A new model is a file beside this folder."""
