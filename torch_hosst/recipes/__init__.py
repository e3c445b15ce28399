"""Generated tasks and the pitch tracker's training. `torch_hosst.training` offers them."""
