"""The transform and its steps as `nn.Module`s."""
