"""From folders and tables of labels to a model's examples."""
