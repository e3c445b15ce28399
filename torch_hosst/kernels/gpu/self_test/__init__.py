"""Each kernel is compared with plain torch when a device first uses it."""
